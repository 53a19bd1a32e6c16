package ldap

import (
	"encoding/base64"
	"strings"
	"unicode/utf8"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/stillgood-authz/stillgood/internal/authority"
)

// A nameSet holds attribute names, which ignore case and options such as ";binary".
type nameSet map[string]bool

func names(list string) nameSet {
	set := nameSet{}
	for name := range strings.FieldsSeq(strings.ToLower(list)) {
		set[name] = true
	}
	return set
}

func (s nameSet) has(name string) bool {
	name, _, _ = strings.Cut(name, ";")
	return s[strings.ToLower(name)]
}

var (
	lists = names(`memberOf isMemberOf groupMembership nsRole nsRoleDN member uniqueMember memberUid roleOccupant
		objectClass directReports managedObjects proxyAddresses servicePrincipalName tokenGroups sIDHistory
		authorizedService host sshPublicKey eduPersonAffiliation eduPersonScopedAffiliation eduPersonEntitlement`)
	// passwords stay out of the record, which `stillgood lookup` prints.
	passwords = names(`userPassword authPassword pwdHistory passwordHistory unicodePwd unixUserPassword sambaNTPassword
		sambaLMPassword sambaPasswordHistory krbPrincipalKey ipaNTHash ms-Mcs-AdmPwd msLAPS-Password userPKCS12`)
	// binary attributes are always base64, even when their bytes happen to be valid text.
	binary = names(`objectGUID objectSid tokenGroups sIDHistory mS-DS-ConsistencyGuid`)
)

func singleValued(name string) bool { return !lists.has(name) }

func answerFrom(entry *goldap.Entry) authority.Answer {
	if disabled(entry) {
		return authority.Answer{Inactive: true}
	}
	record := map[string]any{"dn": []any{entry.DN}}
	for _, attribute := range entry.Attributes {
		if passwords.has(attribute.Name) {
			continue
		}
		values := make([]any, 0, len(attribute.Values))
		for _, value := range attribute.Values {
			if text, present := textOf(attribute.Name, value); present {
				values = append(values, text)
			}
		}
		if len(values) > 0 {
			record[attribute.Name] = values
		}
	}
	return authority.Answer{Record: record, Caseless: true}
}

func textOf(name, value string) (text string, present bool) {
	switch {
	case binary.has(name) || !utf8.ValidString(value):
		return base64.StdEncoding.EncodeToString([]byte(value)), true
	case deadlines.has(name) || events.has(name):
		return fromFiletime(name, value)
	}
	return value, true
}
