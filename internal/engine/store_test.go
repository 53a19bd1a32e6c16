package engine

import (
	"testing"

	"github.com/stillgood-authz/stillgood/internal/config"
)

// If this changes, every stored history is lost at the upgrade.
func TestFingerprintsStayAsStoresHaveThem(t *testing.T) {
	c, err := config.Parse([]byte(`{authorities: {HR: {max_age: 1h, file: {path: a.yaml}, attributes: {role: $.role}}}}`))
	if err != nil {
		t.Fatal(err)
	}
	a := c.Authorities[0]
	if got, err := fingerprint(a.Name, a.Identity(config.Services{})); got != "1a14e46b9178a31f" || err != nil {
		t.Errorf("got %s, %v", got, err)
	}
}
