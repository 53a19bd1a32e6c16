package introspection_test

import (
	"cmp"
	"encoding/json"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stillgood-authz/stillgood/internal/authority/conformance"
	"github.com/stillgood-authz/stillgood/internal/authority/introspection"
	"github.com/stillgood-authz/stillgood/internal/testbed"
)

type section = conformance.Section

// secret has the characters that HTTP Basic and forms must encode.
const secret = "s3cr3t +:%&="

const realm = `{
	"realm": "test", "enabled": true, "sslRequired": "none", "accessTokenLifespan": 3600,
	"clients": [
		{"clientId": "stillgood", "secret": "` + secret + `"},
		{"clientId": "admin", "secret": "admin", "serviceAccountsEnabled": true}
	],
	"users": [{
		"username": "service-account-admin", "enabled": true, "serviceAccountClientId": "admin",
		"clientRoles": {"realm-management": ["realm-admin"]}
	}]
}`

// A keycloak's subjects are clients, each with one token and a claim that introspection works out anew.
type keycloak struct {
	addr       string
	adminToken string
	clients    map[string]client
}

type client struct{ id, token string }

func startKeycloak(t *testing.T) *keycloak {
	script := testbed.Need(t, "kc.sh", filepath.Join(testbed.ToolsDir(), "keycloak", "bin"))
	// Keycloak writes under the folder of its script, so it gets a home of its own.
	installed, home := filepath.Dir(filepath.Dir(script)), t.TempDir()
	testbed.WriteFiles(t, home, map[string]string{"data/import/test-realm.json": realm})
	err := os.CopyFS(filepath.Join(home, "bin"), os.DirFS(filepath.Dir(script)))
	for _, shared := range []string{"lib", "conf", "providers", "themes"} {
		err = cmp.Or(err, os.Symlink(filepath.Join(installed, shared), filepath.Join(home, shared)))
	}
	if err != nil {
		t.Fatal(err)
	}
	k := &keycloak{addr: testbed.FreeAddr(t), clients: map[string]client{}}
	command := exec.Command(filepath.Join(home, "bin", "kc.sh"), "start", "--optimized", "--import-realm", "--cache=local",
		"--http-enabled=true", "--http-host=127.0.0.1", "--http-port="+testbed.Port(k.addr), "--hostname=http://"+k.addr)
	command.Env = append(os.Environ(), "JAVA_OPTS_APPEND=-XX:TieredStopAtLevel=1")
	process := testbed.Start(t, command)
	process.AwaitSlowStart("it has started", func() bool { return strings.Contains(process.Output(), "Listening on") })
	process.Await("the realm is there", func() bool {
		return testbed.Call(t, http.MethodGet, "http://"+k.addr+"/realms/test", "").Status == http.StatusOK
	})
	k.adminToken = k.logIn(t, "admin")
	return k
}

func endpoints(addr string) string { return "http://" + addr + "/realms/test/protocol/openid-connect/" }

func (k *keycloak) post(t *testing.T, endpoint, clientID string, form url.Values) string {
	t.Helper()
	form["client_id"], form["client_secret"] = []string{clientID}, []string{clientID}
	reply := testbed.Call(t, http.MethodPost, endpoints(k.addr)+endpoint, form.Encode(), "Content-Type: application/x-www-form-urlencoded")
	if reply.Status != http.StatusOK {
		t.Fatalf("%s: %v", endpoint, reply)
	}
	return reply.Body
}

func (k *keycloak) logIn(t *testing.T, clientID string) string {
	t.Helper()
	var granted struct {
		Token string `json:"access_token"`
	}
	if err := json.Unmarshal([]byte(k.post(t, "token", clientID, url.Values{"grant_type": {"client_credentials"}})), &granted); err != nil {
		t.Fatal(err)
	}
	return granted.Token
}

func (k *keycloak) administer(t *testing.T, method, path string, resource section) {
	t.Helper()
	body, _ := json.Marshal(resource)
	reply := testbed.Call(t, method, "http://"+k.addr+"/admin/realms/test/"+path, string(body),
		"Authorization: Bearer "+k.adminToken, "Content-Type: application/json")
	if reply.Status >= 300 {
		t.Fatalf("%s %s: %v", method, path, reply)
	}
}

func (k *keycloak) put(t *testing.T, name, role string) string {
	c, known := k.clients[name]
	if !known {
		c.id = "client" + strconv.Itoa(len(k.clients))
	}
	claim := section{"id": c.id, "name": "role", "protocol": "openid-connect", "protocolMapper": "oidc-hardcoded-claim-mapper", "config": section{
		"claim.name": "role", "claim.value": role, "introspection.token.claim": strconv.FormatBool(role != ""),
	}}
	if known {
		k.administer(t, http.MethodPut, "clients/"+c.id+"/protocol-mappers/models/"+c.id, claim)
		return c.token
	}
	audience := section{"name": "audience", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper", "config": section{
		"included.client.audience": "stillgood", "access.token.claim": "true",
	}}
	k.administer(t, http.MethodPost, "clients", section{
		"id": c.id, "clientId": c.id, "secret": c.id, "serviceAccountsEnabled": true, "protocolMappers": []section{claim, audience},
	})
	c.token = k.logIn(t, c.id)
	k.clients[name] = c
	return c.token
}

func (k *keycloak) revoke(t *testing.T, token string) {
	for _, c := range k.clients {
		if c.token == token {
			k.post(t, "revoke", c.id, url.Values{"token": {token}})
		}
	}
}

func TestKeycloak(t *testing.T) {
	k := startKeycloak(t)
	sectionFor := func(addr string) section {
		return section{"url": endpoints(addr) + "token/introspect", "client_id": "stillgood", "client_secret": secret}
	}
	t.Run("conforms", func(t *testing.T) {
		conformance.Run(t, conformance.Backend{
			Kind: introspection.Kind, Addr: k.addr, Section: sectionFor, Role: "$.role", Put: k.put, Remove: k.revoke,
			WrongCredentials: section{"client_secret": "wrong-secret"},
			Secrets:          []string{"s3cr3t", "wrong-secret"},
		})
	})
	t.Run("takes the secret in the body too", func(t *testing.T) {
		client := conformance.Open(t, introspection.Kind, sectionFor(k.addr).With(section{"client_auth": "post"}))
		client.WantValue(k.put(t, "alice", "manager"), "$.scope[?@ == 'email']", `["email"]`)
	})
	t.Run("a wrong realm revokes nothing", func(t *testing.T) {
		wrong := section{"url": "http://" + k.addr + "/realms/typo/protocol/openid-connect/token/introspect"}
		_ = conformance.Open(t, introspection.Kind, sectionFor(k.addr).With(wrong)).WantError(k.put(t, "alice", "manager"), "404")
	})
}
