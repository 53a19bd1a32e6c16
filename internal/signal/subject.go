package signal

import (
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/stillgood-authz/stillgood/internal/decide"
)

// streamEvents are about the stream itself: a check that it works, or word that it was paused.
var streamEvents = []string{
	"https://schemas.openid.net/secevent/ssf/event-type/",
	"https://schemas.openid.net/secevent/sse/event-type/",
	"https://schemas.openid.net/secevent/risc/event-type/verification",
}

// subjectIDs returns every id by which a token's subject might be known to an authority.
// An id that means nothing there marks no one, and one that means someone else costs them a refresh.
func subjectIDs(claims map[string]any) ([]string, error) {
	events, _ := claims["events"].(map[string]any)
	if len(events) == 0 {
		return nil, errors.New("the token has no events")
	}
	found, aboutSubjects := ids{}, false
	for eventType, event := range events {
		if slices.ContainsFunc(streamEvents, func(prefix string) bool { return strings.HasPrefix(eventType, prefix) }) {
			continue
		}
		aboutSubjects = true
		// Drafts of the framework put the subject in the event. RISC's identifier-changed gives the new identifier.
		fields, _ := event.(map[string]any)
		found.addSubject(fields["subject"])
		found.add(fields["new-value"])
	}
	if !aboutSubjects {
		return nil, nil
	}
	found.addSubject(claims["sub_id"])
	found.add(claims["sub"])
	if len(found) == 0 {
		return nil, errors.New("the token names no subject in a format of RFC 9493")
	}
	return slices.Sorted(maps.Keys(found)), nil
}

type ids map[string]bool

// addSubject reads the formats of RFC 9493 by their members, and goes into aliases and complex subjects.
func (found ids) addSubject(subject any) {
	switch subject := subject.(type) {
	case []any:
		for _, alias := range subject {
			found.addSubject(alias)
		}
	case map[string]any:
		for name, member := range subject {
			switch name {
			case "email", "sub", "id", "phone_number", "uri", "url":
				found.add(member)
			default:
				found.addSubject(member)
			}
		}
	}
}

// add takes an address whole, and also as the bare name that a directory may know.
func (found ids) add(member any) {
	id, _ := member.(string)
	if !decide.ValidID(id) {
		return
	}
	found[id] = true
	if account, ok := strings.CutPrefix(id, "acct:"); ok {
		if unescaped, err := url.PathUnescape(account); err == nil && decide.ValidID(unescaped) {
			id, found[unescaped] = unescaped, true
		}
	}
	if at := strings.LastIndex(id, "@"); at > 0 && decide.ValidID(id[:at]) {
		found[id[:at]] = true
	}
}
