package consistency

// A View is one conjunct of the policy: the paper's relevant credentials.
type View []Relevant

// Relevant is one credential of a view, with what is asked of it.
type Relevant struct {
	History   History
	Condition Condition
	// Exact is for a policy that goes on to judge the latest value itself. No other value is then satisfactory.
	Exact bool
	// Authority tells apart who was asked. Entries from one authority that were sent together are one answer.
	Authority int
	// Oldest is the decision time less max_age. A refresh sent before it supports nothing.
	Oldest Instant
}

// A Standing is what a credential's latest entry amounts to at the decision time.
type Standing uint8

// Only Satisfactory can grant.
const (
	Satisfactory Standing = iota
	Missing
	Invalidated
	NotStarted
	Expired
	TooOld
	Unsatisfactory
)

// Standing is the part of equations 4 and 6 that concerns kmax(t_d).
func (c *Relevant) Standing(decision Instant) Standing {
	e := c.History.At(decision)
	switch {
	case e == nil:
		return Missing
	case e.Outcome == Invalid:
		return Invalidated
	case decision <= e.Start:
		return NotStarted
	case decision >= e.End:
		return Expired
	case Instant(e.Sent) < c.Oldest:
		return TooOld
	case !Sat(e, c.Condition):
		return Unsatisfactory
	}
	return Satisfactory
}

func (view View) stands(decision Instant) bool {
	for i := range view {
		if view[i].Standing(decision) != Satisfactory {
			return false
		}
	}
	return len(view) > 0
}

// satAt is Sat at t for every credential of a view that stands, and so has passed Sat on its latest values.
func (view View) satAt(t, decision Instant) bool {
	for i := 0; i < len(view) && t != decision; i++ {
		c := &view[i]
		if e := c.History.At(t); !Sat(e, c.Condition) || (c.Exact && !e.SameValue(c.History.At(decision).Credential)) {
			return false
		}
	}
	return true
}

func (view View) sentAfter(request, t Instant) bool {
	for i := range view {
		if !view[i].History.At(t).SentAfter(request) {
			return false
		}
	}
	return true
}

// before returns the last instant before t at which the known entries were others. It reports false when going
// back is of no use: past a credential's first entry, or past an Invalid, which ended it for good (assumption 3).
func (view View) before(t Instant) (Instant, bool) {
	newest := None
	for i := range view {
		e := view[i].History.At(t)
		if e == nil || e.Outcome == Invalid || Instant(e.Sent) < view[i].Oldest {
			return 0, false
		}
		newest = max(newest, Instant(e.Received))
	}
	return newest - 1, true
}
