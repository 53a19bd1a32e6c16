// Package httpapi is the authority that answers an HTTP request with a JSON record.
package httpapi

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/stillgood-authz/stillgood/internal/authority"
	"github.com/stillgood-authz/stillgood/internal/authority/web"
	"github.com/stillgood-authz/stillgood/internal/settings"
)

// Kind is the http kind.
var Kind = authority.Kind{Name: "http", NewConfig: func() authority.Config { return &config{} }}

const placeholder = "{id}"

type config struct {
	web.Config
	Method string `key:"method"`
	Body   any    `key:"body"`
}

type api struct {
	*web.Client
	method string
	// body is JSON in which the placeholder stands only inside strings.
	body      string
	idHeaders []string
}

func (c *config) Open(env authority.Env) (authority.Authority, error) {
	a := &api{method: strings.ToUpper(c.Method)}
	if c.Body != nil {
		a.method = cmp.Or(a.method, http.MethodPost)
		if err := a.setBody(c.Body); err != nil {
			return nil, err
		}
	}
	switch a.method = cmp.Or(a.method, http.MethodGet); {
	case a.method != http.MethodGet && a.method != http.MethodPost:
		return nil, settings.Errorf("method", "want GET or POST")
	case a.method == http.MethodGet && a.body != "":
		return nil, settings.Errorf("body", "a GET has none: set method: POST")
	}
	var err error
	if a.Client, err = c.Config.Open(env); err != nil {
		return nil, err
	}
	for name, secret := range c.Headers {
		if value, _ := secret.Reveal(); strings.Contains(value, placeholder) {
			if strings.EqualFold(name, "Host") {
				return nil, settings.Errorf("headers."+name, "{id} may not stand in the host")
			}
			a.idHeaders = append(a.idHeaders, name)
		}
	}
	return a, nil
}

// setBody takes the body as YAML structure, or as JSON text.
func (a *api) setBody(body any) (err error) {
	if text, ok := body.(string); ok {
		if body, err = authority.DecodeJSON([]byte(text)); err != nil {
			return settings.Errorf("body", `want a mapping, or JSON text with {id} inside a string: {"user": "{id}"}`)
		}
	}
	encoded, err := json.Marshal(body)
	if strings.Contains(string(encoded), `{"id":null}`) {
		return settings.Errorf("body", `YAML reads a bare {id} as a mapping: write "{id}" in quotes`)
	}
	a.body = string(encoded)
	return settings.At("body", err)
}

// IgnoresID implements authority.Environment.
func (a *api) IgnoresID() bool {
	return !strings.Contains(a.URL, placeholder) && !strings.Contains(a.body, placeholder) && len(a.idHeaders) == 0
}

func (a *api) Lookup(ctx context.Context, id string) (authority.Answer, error) {
	request, err := a.request(ctx, id)
	if err != nil {
		return authority.Answer{}, err
	}
	reply, err := a.Do(request)
	if err != nil {
		return authority.Answer{}, err
	}
	if reply.Gone() {
		age, err := reply.Age()
		return authority.Answer{Age: age}, err
	}
	return reply.Answer()
}

func (a *api) request(ctx context.Context, id string) (*http.Request, error) {
	var body []byte
	if a.body != "" {
		quoted, _ := json.Marshal(id)
		body = []byte(strings.ReplaceAll(a.body, placeholder, string(quoted[1:len(quoted)-1])))
	}
	request, err := a.NewRequest(ctx, a.method, strings.ReplaceAll(a.URL, placeholder, web.Escape(id)), body)
	if err != nil {
		return nil, err
	}
	for _, name := range a.idHeaders {
		// A header has no escapes, and loses the spaces at its ends.
		if strings.TrimSpace(id) != id || strings.ContainsFunc(id, func(r rune) bool { return r < ' ' || r == 0x7f }) {
			return nil, authority.SubjectErrorf("the id cannot stand in a header as it is")
		}
		request.Header.Set(name, strings.ReplaceAll(request.Header.Get(name), placeholder, id))
	}
	return request, nil
}
