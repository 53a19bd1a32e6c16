package web

import (
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/open-policy-agent/opa/v1/plugins/rest"

	"github.com/stillgood-authz/stillgood/internal/authority"
)

// A transport is a connection pool, with the TLS settings and credentials of an OPA service if there is one.
// OPA's own rest.Client will not do: it follows redirects and logs URLs and bodies.
type transport struct {
	service  *rest.Client
	poolSize int
	client   atomic.Pointer[http.Client]

	// turn serializes OPA's credential plugins, which cache tokens. Unlike a mutex it can be waited for with a deadline.
	turn        chan struct{}
	credentials rest.HTTPAuthPlugin
}

func newTransport(poolSize int) *transport {
	return &transport{poolSize: poolSize, turn: make(chan struct{}, 1)}
}

// prepare adds the service's credentials to the request, and returns the client to send it with.
func (t *transport) prepare(request *http.Request) (*http.Client, error) {
	if client := t.client.Load(); client != nil && t.service == nil {
		return client, nil
	}
	select {
	case t.turn <- struct{}{}:
		defer func() { <-t.turn }()
	case <-request.Context().Done():
		return nil, authority.ConnectionError(request.Context().Err())
	}
	if t.client.Load() == nil {
		if err := t.connect(); err != nil {
			return nil, fmt.Errorf("setting up service %q: %w", t.service.Service(), err)
		}
	}
	// The plugin's own error may quote a token endpoint's reply.
	if t.credentials != nil && t.credentials.Prepare(request) != nil {
		return nil, fmt.Errorf("service %q could not get its credentials", t.service.Service())
	}
	return t.client.Load(), nil
}

// connect runs at the first request, since a service's credentials may come from a plugin that starts after ours.
func (t *transport) connect() error {
	client := rest.DefaultRoundTripperClient(nil, 0)
	if t.service != nil {
		credentials, err := t.service.Config().AuthPlugin(t.service.AuthPluginLookup())
		if err != nil {
			return err
		}
		if client, err = credentials.NewClient(*t.service.Config()); err != nil {
			return err
		}
		t.credentials = credentials
	}
	own := *client
	own.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	if pool, ok := own.Transport.(*http.Transport); ok {
		pool = pool.Clone()
		pool.MaxIdleConns, pool.MaxIdleConnsPerHost = t.poolSize, t.poolSize
		own.Transport = pool
	}
	t.client.Store(&own)
	return nil
}

func (t *transport) close() {
	if client := t.client.Load(); client != nil {
		client.CloseIdleConnections()
	}
}
