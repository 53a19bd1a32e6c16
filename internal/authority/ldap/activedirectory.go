package ldap

import (
	"net/url"
	"strconv"
	"strings"
	"time"

	goldap "github.com/go-ldap/ldap/v3"
)

const (
	accountControl  = "userAccountControl"
	accountDisabled = 0x2
)

// disabled also holds for flags that cannot be read.
func disabled(entry *goldap.Entry) bool {
	for _, value := range entry.GetEqualFoldAttributeValues(accountControl) {
		if flags, err := strconv.ParseInt(value, 10, 64); err != nil || flags&accountDisabled != 0 {
			return true
		}
	}
	return false
}

// These attributes count 100 ns ticks since 1601.
var (
	deadlines = names(`accountExpires msDS-UserPasswordExpiryTimeComputed`)
	events    = names(`pwdLastSet lastLogon lastLogonTimestamp lastLogoff badPasswordTime lockoutTime`)
)

const (
	ticksPerSecond  = 10_000_000
	secondsTo1970   = 11_644_473_600
	lastRFC3339Year = 9999
)

// fromFiletime gives RFC 3339 or "infinity". An event that never happened is absent, and other text stays as it is.
func fromFiletime(name, value string) (text string, present bool) {
	ticks, err := strconv.ParseInt(value, 10, 64)
	if err != nil || ticks < 0 {
		return value, true
	}
	if ticks == 0 && events.has(name) {
		return "", false
	}
	instant := time.Unix(ticks/ticksPerSecond-secondsTo1970, ticks%ticksPerSecond*100).UTC()
	// Zero means never for the account only. A password with that deadline has expired.
	if instant.Year() > lastRFC3339Year || (ticks == 0 && strings.EqualFold(name, "accountExpires")) {
		return "infinity", true
	}
	return instant.Format(time.RFC3339Nano), true
}

// mayHoldSubjects is false for the partitions that every search from a domain's root is referred to.
func mayHoldSubjects(referral string) bool {
	address, err := url.Parse(strings.ToLower(referral))
	if err != nil {
		return true
	}
	first, _, _ := strings.Cut(address.Path, ",")
	return first != "/dc=domaindnszones" && first != "/dc=forestdnszones" && first != "/cn=configuration"
}
