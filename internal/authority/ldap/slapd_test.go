package ldap_test

import (
	"encoding/hex"
	"path/filepath"
	"testing"

	"github.com/stillgood-authz/stillgood/internal/authority/conformance"
	"github.com/stillgood-authz/stillgood/internal/authority/ldap"
	"github.com/stillgood-authz/stillgood/internal/testbed"
)

type (
	section    = conformance.Section
	attributes = map[string][]string
)

func sectionFor(addr string) section {
	return section{
		"url": "ldap://" + addr, "bind_dn": testbed.LDAPAdmin, "bind_password": testbed.LDAPPassword,
		"base_dn": testbed.LDAPPeople, "filter": "(&(objectClass=person)(uid={id}))",
	}
}

func dnOf(name string) string {
	return "cn=" + hex.EncodeToString([]byte(name))[:min(60, 2*len(name))] + "," + testbed.LDAPPeople
}

func putPerson(t *testing.T, d *testbed.Directory, name string, more attributes) {
	t.Helper()
	entry := attributes{"objectClass": {"inetOrgPerson", "extensibleObject"}, "sn": {"Doe"}, "uid": {name}}
	for attribute, values := range more {
		if values[0] != "" {
			entry[attribute] = values
		}
	}
	d.Put(t, dnOf(name), entry)
}

func TestOpenLDAPConforms(t *testing.T) {
	d := testbed.Slapd(t)
	conformance.Run(t, conformance.Backend{
		Kind: ldap.Kind, Addr: d.Addr, Section: sectionFor, Stop: d.Stop, Start: d.Start,
		WrongCredentials: section{"bind_password": "wrong-password"},
		Secrets:          []string{testbed.LDAPPassword, "wrong-password"},
		Role:             "$.title",
		Put: func(t *testing.T, name, role string) string {
			putPerson(t, d, name, attributes{"title": {role}})
			return name
		},
		Remove: func(t *testing.T, id string) { d.Remove(t, dnOf(id)) },
	})
}

// withAlice starts a directory, and returns a way to open it with other settings.
func withAlice(t *testing.T, more attributes) (*testbed.Directory, func(section) conformance.Client) {
	d := testbed.Slapd(t)
	putPerson(t, d, "alice", more)
	return d, func(other section) conformance.Client {
		return conformance.Open(t, ldap.Kind, sectionFor(d.Addr).With(other))
	}
}

func TestAnEntryReadsInAnyCaseAndOneGroupIsStillAList(t *testing.T) {
	d, open := withAlice(t, attributes{"mail": {"a@example.com", "b@example.com"}, "userPassword": {"hers"}, "jpegPhoto": {"\xff\xd8\xff"}})
	d.Put(t, "cn=staff,"+testbed.LDAPSuffix, attributes{"objectClass": {"groupOfNames"}, "member": {dnOf("alice")}})
	client := open(nil)
	for path, want := range map[string]string{
		"$.SN":           `"Doe"`,
		"$.memberof":     `["cn=staff,dc=example,dc=com"]`,
		"$.mail":         `["a@example.com", "b@example.com"]`,
		"$.dn":           `"` + dnOf("alice") + `"`,
		"$.creatorsName": `"` + testbed.LDAPAdmin + `"`,
		"$.jpegPhoto":    `"/9j/"`,
		"$.userPassword": "absent",
	} {
		client.WantValue("alice", path, want)
	}
	open(section{"fetch": "sn"}).WantRecord("alice", `{"dn":["`+dnOf("alice")+`"],"sn":["Doe"]}`)
}

func TestADisabledAccountIsInactiveWhateverIsFetched(t *testing.T) {
	d, open := withAlice(t, attributes{"userAccountControl": {"512"}, "accountExpires": {"9223372036854775807"}})
	putPerson(t, d, "bob", attributes{"userAccountControl": {"514"}})
	open(nil).WantValue("alice", "$.accountExpires", `"infinity"`)
	open(section{"fetch": "sn"}).WantValue("bob", "$.sn", "inactive")
}

func TestTLSNeedsACertificateFromTheCA(t *testing.T) {
	d, open := withAlice(t, nil)
	for _, encrypted := range []section{{"url": "ldaps://" + d.TLSAddr}, {"start_tls": true}} {
		open(encrypted.With(section{"ca_file": d.CAFile})).WantValue("alice", "$.sn", `"Doe"`)
		_ = open(encrypted).WantError("alice", "certificate")
	}
	_ = open(section{"url": "ldaps://localhost:" + testbed.Port(d.TLSAddr), "ca_file": d.CAFile}).WantError("alice", "certificate")
	_ = open(section{"url": "ldap://" + d.TLSAddr}).WantError("alice", "not LDAP")
}

func TestSeveralMatchesAreAnError(t *testing.T) {
	d, open := withAlice(t, nil)
	for _, other := range []string{"second", "third, past the size limit"} {
		putPerson(t, d, other, attributes{"uid": {"alice"}})
		open(nil).WantSubjectError("alice", "more than one entry")
	}
}

func TestABaseThatIsWrongOrHiddenIsAnError(t *testing.T) {
	_, open := withAlice(t, nil)
	_ = open(section{"base_dn": "ou=nobody," + testbed.LDAPSuffix}).WantError("alice", "check base_dn")
	_ = open(section{"bind_dn": nil, "bind_password": nil}).WantError("alice", "answered")
}

func TestAReferralIsNotFollowedAndIsNoProofOfAbsence(t *testing.T) {
	d, open := withAlice(t, nil)
	elsewhere := testbed.StartRelay(t, d.Addr)
	refer := func(dn, to string) {
		d.Put(t, dn, attributes{"objectClass": {"referral", "extensibleObject"}, "ref": {"ldap://" + elsewhere.Addr + "/" + to}})
	}
	refer("ou=dns,"+testbed.LDAPPeople, "DC=DomainDnsZones,DC=example,DC=com")
	open(nil).WantValue("nobody", "$.sn", "no_subject")

	branch := "ou=branch," + testbed.LDAPPeople
	refer(branch, "dc=branch")
	open(nil).WantValue("alice", "$.sn", `"Doe"`)
	open(nil).WantSubjectError("nobody", "ignore_referrals")
	open(section{"ignore_referrals": true}).WantValue("nobody", "$.sn", "no_subject")
	_ = open(section{"base_dn": branch}).WantError("alice", "referrals are not followed")
	if elsewhere.Connections() != 0 {
		t.Error("a referral was followed")
	}
}

func TestAPasswordFileIsReadAgainForEachConnection(t *testing.T) {
	_, open := withAlice(t, nil)
	dir := t.TempDir()
	testbed.WriteFiles(t, dir, map[string]string{"password": "outdated\n"})
	client := open(section{"bind_password": map[string]any{"file": filepath.Join(dir, "password")}})
	_ = client.WantError("alice", "bind_password")
	testbed.WriteFiles(t, dir, map[string]string{"password": testbed.LDAPPassword + "\n"})
	client.WantValue("alice", "$.sn", `"Doe"`)
}

func TestSettingsThatCannotWorkAreRefused(t *testing.T) {
	for key, sections := range map[string][]section{
		"url":           {{"url": nil}, {"url": "http://127.0.0.1"}, {"url": "ldap://me:hunter2@127.0.0.1"}, {"url": "ldap://127.0.0.1/dc=com"}},
		"bind_password": {{"bind_password": ""}, {"bind_password": map[string]any{"file": "missing"}}},
		"bind_dn":       {{"bind_dn": nil}},
		"base_dn":       {{"base_dn": nil}, {"base_dn": "people"}, {"base_dn": "uid={id},dc=com"}},
		"filter":        {{"filter": "(uid=alice)"}, {"filter": "uid={id}"}, {"filter": "({id}=x)"}},
		"start_tls":     {{"url": "ldaps://127.0.0.1", "start_tls": true}},
		"ca_file":       {{"ca_file": "ca.pem"}, {"start_tls": true, "ca_file": "config.go"}},
		"fetch":         {{"fetch": []any{}}},
	} {
		for _, spoilt := range sections {
			conformance.WantRefused(t, ldap.Kind, sectionFor("127.0.0.1").With(spoilt), key, "hunter2", testbed.LDAPPassword)
		}
	}
}
