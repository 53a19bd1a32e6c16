package history

import (
	"time"

	"github.com/stillgood-authz/stillgood/internal/consistency"
)

// An order says how an answer stands to the latest one recorded.
type order uint8

const (
	newer order = iota
	older
	// unclear is two different answers, and no telling which the authority gave last. Neither is trusted.
	unclear
)

// place orders an answer against the latest entry. One replica's refreshes of a subject never overlap, so
// only a cached answer can be older. Between replicas, an answer is surely newer only if it was sent after
// the other had come back, by more than the clocks can differ.
func place(answer *Answer, latest *consistency.Entry, differs bool, fleetSkew time.Duration) order {
	sent, latestSent := consistency.Instant(answer.Sent), consistency.Instant(latest.Sent)
	switch {
	case !answer.Shared && !latest.Shared, answer.Shared && !differs:
		if sent > latestSent {
			return newer
		}
		return older
	case !differs:
		if sent.Add(fleetSkew) > latestSent {
			return newer // forward-looking needs this replica's own entry
		}
		return older
	case answer.Shared && sent.Add(-fleetSkew) > consistency.Instant(latest.Received),
		!answer.Shared && sent > consistency.Instant(latest.Received):
		return newer
	}
	return unclear
}
