package testbed

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/go-ldap/ldap/v3"
)

// What the directory that Slapd starts is called, and who may read it.
const (
	LDAPSuffix   = "dc=example,dc=com"
	LDAPPeople   = "ou=people," + LDAPSuffix
	LDAPAdmin    = "cn=admin," + LDAPSuffix
	LDAPPassword = "open-sesame-0815"
)

// The two attribute types are Active Directory's, for entries that are an extensibleObject.
const slapdConf = `
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
attributetype ( 1.2.840.113556.1.4.8 NAME 'userAccountControl' SYNTAX 1.3.6.1.4.1.1466.115.121.1.27 )
attributetype ( 1.2.840.113556.1.4.159 NAME 'accountExpires' SYNTAX 1.3.6.1.4.1.1466.115.121.1.27 )
modulepath /usr/lib/ldap
moduleload back_mdb
moduleload memberof
TLSCertificateFile certificate.pem
TLSCertificateKeyFile key.pem
database mdb
directory .
dbnosync
suffix ` + LDAPSuffix + `
rootdn ` + LDAPAdmin + `
rootpw ` + LDAPPassword + `
access to * by users read by anonymous auth
overlay memberof
`

// A Directory is an OpenLDAP server. Addr offers StartTLS, and TLSAddr is ldaps.
type Directory struct {
	*Daemon
	TLSAddr string
	CAFile  string
}

// Slapd starts a directory that holds LDAPPeople, empty.
func Slapd(t testing.TB) *Directory {
	t.Helper()
	slapd, dir := Need(t, "slapd"), t.TempDir()
	certificate, key := LoopbackCertificate(t)
	WriteFiles(t, dir, map[string]string{"slapd.conf": slapdConf, "certificate.pem": certificate, "key.pem": key})
	d := &Directory{Daemon: newDaemon(t), TLSAddr: FreeAddr(t), CAFile: filepath.Join(dir, "certificate.pem")}
	d.command = func() *exec.Cmd {
		command := exec.Command(slapd, "-d", "none", "-f", "slapd.conf", "-h", "ldap://"+d.Addr+" ldaps://"+d.TLSAddr)
		command.Dir = dir
		return command
	}
	d.Start()
	d.Put(t, LDAPSuffix, map[string][]string{"objectClass": {"domain"}})
	d.Put(t, LDAPPeople, map[string][]string{"objectClass": {"organizationalUnit"}})
	return d
}

// Put adds an entry, in place of any with that DN.
func (d *Directory) Put(t testing.TB, dn string, attributes map[string][]string) {
	t.Helper()
	request := ldap.NewAddRequest(dn, nil)
	for name, values := range attributes {
		request.Attribute(name, values)
	}
	admin := d.admin(t)
	defer admin.Close()
	err := admin.Add(request)
	if ldap.IsErrorWithCode(err, ldap.LDAPResultEntryAlreadyExists) {
		d.Remove(t, dn)
		err = admin.Add(request)
	}
	must(t, err)
}

// Remove deletes an entry.
func (d *Directory) Remove(t testing.TB, dn string) {
	t.Helper()
	admin := d.admin(t)
	defer admin.Close()
	must(t, admin.Del(ldap.NewDelRequest(dn, nil)))
}

func (d *Directory) admin(t testing.TB) *ldap.Conn {
	t.Helper()
	connection, err := ldap.DialURL("ldap://" + d.Addr)
	must(t, err)
	must(t, connection.Bind(LDAPAdmin, LDAPPassword))
	return connection
}

// LoopbackCertificate returns, as PEM, a self-signed certificate for 127.0.0.1 and its key.
func LoopbackCertificate(t testing.TB) (certificate, key string) {
	t.Helper()
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "test"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore:   time.Now().Add(-time.Hour),
		NotAfter:    time.Now().Add(time.Hour),
	}
	signed, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	must(t, err)
	encoded, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded}))
}
