package consistency

// An Overlap is a span in which a view's credentials were fresh together.
type Overlap struct {
	// Within one answer a start may be later than the answer was sent. The span is then that start alone.
	From, To Instant
	// FirstSent is when the oldest of the refreshes was sent.
	FirstSent Sent
	// At is the equations' t: the entries that overlap are each history's At(At).
	At Instant
}

// overlapAt is the clause "max start ≤ t_ref < min end" for the entries known at t, with Fresh at each t_ref.
// A start is compared with when the others were sent, and an end with when they were received.
func (view View) overlapAt(t Instant) (Overlap, bool) {
	var starts latestStarts
	lastReceived, firstSent, firstEnd := None, Never, Never
	for i := range view {
		c := &view[i]
		e := c.History.At(t)
		if e == nil || e.Outcome == Invalid || Instant(e.Sent) < c.Oldest {
			return Overlap{}, false
		}
		starts.add(c.Authority, e)
		lastReceived = max(lastReceived, Instant(e.Received))
		firstSent, firstEnd = min(firstSent, Instant(e.Sent)), min(firstEnd, e.End)
	}
	for i := 0; i < len(view) && starts.latest > firstSent; i++ {
		if e := view[i].History.At(t); Instant(e.Sent) < starts.apartFrom(view[i].Authority, e) {
			return Overlap{}, false
		}
	}
	return Overlap{From: starts.latest, To: max(starts.latest, firstSent), FirstSent: Sent(firstSent), At: t}, lastReceived < firstEnd
}

// Gaps calls lagging for each credential whose latest refresh was sent before another's start.
// A refresh sent after that start would close the gap. Every credential must have a history.
func (view View) Gaps(lagging func(credential int, start Instant)) {
	var starts latestStarts
	for i := range view {
		starts.add(view[i].Authority, view[i].History.Latest())
	}
	for i := range view {
		e := view[i].History.Latest()
		if start := starts.apartFrom(view[i].Authority, e); Instant(e.Sent) < start {
			lagging(i, start)
		}
	}
}

// latestStarts finds, in one pass, the latest start outside any one answer.
// An answer's own starts are left out because its attributes overlap by construction.
type latestStarts struct {
	any       bool
	latest    Instant
	answer    answer  // that latest came in
	elsewhere Instant // the latest start in any other answer
}

type answer struct {
	authority int
	sent      Sent
}

func (s *latestStarts) add(authority int, e *Entry) {
	switch from := (answer{authority, e.Sent}); {
	case !s.any:
		*s = latestStarts{any: true, latest: e.Start, answer: from, elsewhere: None}
	case from == s.answer:
		s.latest = max(s.latest, e.Start)
	case e.Start > s.latest:
		s.elsewhere, s.latest, s.answer = s.latest, e.Start, from
	default:
		s.elsewhere = max(s.elsewhere, e.Start)
	}
}

func (s *latestStarts) apartFrom(authority int, e *Entry) Instant {
	if s.answer == (answer{authority, e.Sent}) {
		return s.elsewhere
	}
	return s.latest
}
