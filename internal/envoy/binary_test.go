package envoy_test

import (
	"net/http"
	"testing"

	"github.com/stillgood-authz/stillgood/internal/testbed"
)

// On a change of config, run --watch-config stops every plugin and makes them anew.
func TestAReloadedConfigKeepsThePortTheBuiltinsAndTheMetrics(t *testing.T) {
	dir, addr := t.TempDir(), testbed.FreeAddr(t)
	configure := func(rule string) {
		testbed.WriteFiles(t, dir, map[string]string{"config.yaml": `plugins:
  envoy_ext_authz_grpc: {addr: "` + addr + `", path: p/` + rule + `, enable-performance-metrics: true}
  stillgood: {authorities: {hr: {file: {path: people.yaml}, attributes: {role: $.role}}}}`})
	}
	configure("manager")
	testbed.WriteFiles(t, dir, map[string]string{
		"people.yaml": "bob: {role: engineer}",
		"policies/p.rego": `package p
			manager := stillgood.forward_looking("bob", {"hr.role": {"eq": "manager"}})
			engineer := stillgood.forward_looking("bob", {"hr.role": {"eq": "engineer"}})`,
	})
	server := testbed.Serve(t, dir, "--watch-config", "-c", "config.yaml", "policies")
	r := &rig{t: t, client: dial(t, addr)}
	if r.grants(request("/", "")) {
		t.Fatal("an engineer passed as a manager")
	}

	configure("engineer")
	server.Await("the new config decides", func() bool {
		response, err := r.ask(t.Context(), request("/", ""))
		return err == nil && response.GetOkResponse() != nil
	})
	server.AwaitListening(server.URL[len("http://"):])
	_, metrics := server.Request(http.MethodGet, "/metrics", "")
	wantText(t, metrics, `grpc_request_duration_seconds_count{handler="check"}`)
}
