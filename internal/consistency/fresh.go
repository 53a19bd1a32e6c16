package consistency

import "github.com/open-policy-agent/opa/v1/ast"

// A Condition is the paper's F: what the policy asks of one value.
type Condition interface {
	Holds(value *ast.Term) bool
}

// Sat is eq. 2: the entry's value is satisfactory.
func Sat(e *Entry, condition Condition) bool {
	return e.Outcome != Invalid && condition.Holds(e.Value)
}

// Freshness is the three-valued result of eq. 3.
type Freshness uint8

// In a boolean expression, Unknown counts as False.
const (
	Unknown Freshness = iota
	True
	False
)

func (f Freshness) String() string { return [...]string{"unknown", "true", "false"}[f] }

// Fresh is eq. 3: whether the credential is known to have held at t. A refresh sent before oldest supports nothing.
func Fresh(h History, t, oldest Instant) Freshness {
	for k := range h {
		if e := &h[k]; e.Outcome != Invalid && Instant(e.Sent) >= oldest && e.Start <= t && t <= Instant(e.Sent) {
			return True
		}
	}
	if e := h.At(t); e != nil && (e.Outcome == Invalid || t >= e.End) {
		return False
	}
	return Unknown
}
