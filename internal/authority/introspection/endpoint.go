package introspection

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/stillgood-authz/stillgood/internal/authority"
	"github.com/stillgood-authz/stillgood/internal/authority/web"
)

type endpoint struct {
	client *web.Client
	config config
}

func (e *endpoint) Lookup(ctx context.Context, token string) (authority.Answer, error) {
	request, err := e.request(ctx, token)
	if err != nil {
		return authority.Answer{}, err
	}
	reply, err := e.client.Do(request)
	if err != nil {
		return authority.Answer{}, err
	}
	// An unknown token is a 200 with active: false, so a 404 revokes nothing.
	if reply.Gone() {
		return authority.Answer{}, fmt.Errorf("the server answered HTTP %d: check that url is its introspection endpoint", reply.Status)
	}
	answer, err := reply.Answer()
	if err != nil {
		return authority.Answer{}, err
	}
	claims, _ := answer.Record.(map[string]any)
	active, said := claims["active"].(bool)
	if !said {
		return authority.Answer{}, errors.New(`the answer has no "active" that is true or false: check that url is an introspection endpoint`)
	}
	if !active {
		return authority.Answer{Inactive: true, Age: answer.Age}, nil
	}
	answer.Record = recordOf(claims, token)
	return answer, nil
}

func (e *endpoint) request(ctx context.Context, token string) (*http.Request, error) {
	secret, err := e.config.ClientSecret.Reveal()
	if err != nil {
		return nil, err
	}
	basic := secret != "" && e.config.ClientAuth == "basic"
	form := url.Values{"token": {token}}
	add := func(name, value string) {
		if value != "" {
			form.Set(name, value)
		}
	}
	add("token_type_hint", e.config.TokenTypeHint)
	if !basic {
		add("client_id", e.config.ClientID)
		add("client_secret", secret)
	}
	request, err := e.client.NewRequest(ctx, http.MethodPost, e.client.URL, []byte(form.Encode()))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if basic {
		// RFC 6749, section 2.3.1, has both encoded before they are joined.
		request.SetBasicAuth(web.Escape(e.config.ClientID), web.Escape(secret))
	}
	return request, nil
}

func (e *endpoint) Close() error { return e.client.Close() }
