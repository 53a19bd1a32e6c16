package consistency_test

import (
	"slices"

	c "github.com/stillgood-authz/stillgood/internal/consistency"
)

// This file reads equations 4 and 6 by brute force: every t, and every pair of credentials.
// It shares no code with the package, not even the search for kmax.

func kmax(h c.History, t c.Instant) int {
	k := -1
	for i, e := range h {
		if c.Instant(e.Received) <= t {
			k = i
		}
	}
	return k
}

func supports(credential c.Relevant, k int) bool {
	if k < 0 {
		return false
	}
	e := credential.History[k]
	return e.Outcome != c.Invalid && c.Instant(e.Sent) >= credential.Oldest && credential.Condition.Holds(e.Value)
}

// bruteForce is eq. 4, or with a request time other than None, eq. 6.
func bruteForce(view c.View, request, decision c.Instant) bool {
	for t := c.Instant(0); t <= decision; t++ {
		if request < t && holdsAt(view, t, request, decision) {
			return true
		}
	}
	return false
}

func holdsAt(view c.View, t, request, decision c.Instant) bool {
	for _, credential := range view {
		then, now := kmax(credential.History, t), kmax(credential.History, decision)
		if !supports(credential, then) || !supports(credential, now) {
			return false
		}
		if credential.Exact && !credential.History[then].Value.Equal(credential.History[now].Value) {
			return false
		}
		invalidSince := slices.ContainsFunc(credential.History[then:now], func(e c.Entry) bool { return e.Outcome == c.Invalid })
		if latest := credential.History[now]; invalidSince || decision <= latest.Start || decision >= latest.End {
			return false
		}
		if e := credential.History[then]; request != c.None && (c.Instant(e.Sent) <= request || e.Shared) {
			return false
		}
	}
	for _, one := range view {
		for _, other := range view {
			a, b := one.History[kmax(one.History, t)], other.History[kmax(other.History, t)]
			sameAnswer := one.Authority == other.Authority && a.Sent == b.Sent
			if (!sameAnswer && a.Start > c.Instant(b.Sent)) || c.Instant(a.Received) >= b.End {
				return false
			}
		}
	}
	return true
}
