// Package ldap looks subjects up in an LDAP directory, Active Directory included.
package ldap

import (
	"cmp"
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"slices"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/stillgood-authz/stillgood/internal/authority"
	"github.com/stillgood-authz/stillgood/internal/settings"
)

// Kind is the kind "ldap".
var Kind = authority.Kind{
	Name: "ldap",
	// Some servers send memberOf only when it is named.
	NewConfig:    func() authority.Config { return &config{Fetch: []string{"*", "+", "memberOf"}} },
	MaxInFlight:  16,
	SingleValued: singleValued,
}

type config struct {
	URL             string          `key:"url"`
	StartTLS        bool            `key:"start_tls"`
	CAFile          string          `key:"ca_file"`
	BindDN          string          `key:"bind_dn"`
	BindPassword    settings.Secret `key:"bind_password"`
	BaseDN          string          `key:"base_dn"`
	Filter          string          `key:"filter"`
	Fetch           []string        `key:"fetch"`
	IgnoreReferrals bool            `key:"ignore_referrals"`
}

func (c *config) Open(env authority.Env) (authority.Authority, error) {
	server, err := c.server()
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(c.checkBind(), settings.At("base_dn", checkBase(c.BaseDN)), settings.At("filter", checkFilter(c.Filter))); err != nil {
		return nil, err
	}
	if len(c.Fetch) == 0 {
		return nil, settings.Errorf("fetch", "name at least one attribute, or leave the key out to fetch them all")
	}
	return &directory{
		pool:            &pool{server: server, size: env.MaxInFlight},
		base:            c.BaseDN,
		filter:          c.Filter,
		fetch:           append(slices.Clone(c.Fetch), accountControl),
		ignoreReferrals: c.IgnoreReferrals,
		limit:           env.MaxAnswerBytes,
	}, nil
}

func (c *config) server() (*server, error) {
	address, err := url.Parse(c.URL)
	if err != nil || (address.Scheme != "ldap" && address.Scheme != "ldaps") || address.Hostname() == "" ||
		address.User != nil || strings.Trim(address.Path, "/") != "" || address.RawQuery != "" {
		return nil, settings.Errorf("url", "want ldap://host or ldaps://host, with a port if need be and nothing after it")
	}
	s := &server{startTLS: c.StartTLS, bindDN: c.BindDN, password: c.BindPassword}
	port, encrypted := "389", c.StartTLS
	if address.Scheme == "ldaps" {
		if c.StartTLS {
			return nil, settings.Errorf("start_tls", "ldaps:// is encrypted already: leave start_tls out, or use ldap://")
		}
		port, encrypted = "636", true
	}
	s.addr = net.JoinHostPort(address.Hostname(), cmp.Or(address.Port(), port))
	if encrypted {
		s.tls = &tls.Config{ServerName: address.Hostname(), MinVersion: tls.VersionTLS12}
	}
	if c.CAFile == "" {
		return s, nil
	}
	if !encrypted {
		return nil, settings.Errorf("ca_file", "the connection would not be encrypted: use ldaps:// or start_tls: true")
	}
	s.tls.RootCAs, err = settings.ReadCAs(c.CAFile)
	return s, settings.At("ca_file", err)
}

// checkBind refuses an empty password: servers take it as anonymous (RFC 4513, section 5.1.2) and then find nobody.
func (c *config) checkBind() error {
	password, err := c.BindPassword.Reveal()
	switch {
	case err != nil:
		return settings.At("bind_password", err)
	case c.BindDN != "" && password == "":
		return settings.Errorf("bind_password", "missing or empty: give it, or leave bind_dn out to search anonymously")
	case c.BindDN == "" && password != "":
		return settings.Errorf("bind_dn", "missing: say whose password bind_password is")
	}
	return nil
}

func checkBase(dn string) error {
	if strings.Contains(dn, "{id}") {
		return errors.New("{id} belongs in the filter")
	}
	if parsed, err := goldap.ParseDN(dn); err != nil || len(parsed.RDNs) == 0 {
		return errors.New("want the DN to search under, such as ou=people,dc=example,dc=com")
	}
	return nil
}
