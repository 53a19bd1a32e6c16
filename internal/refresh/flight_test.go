package refresh_test

import (
	"errors"
	"testing"
	"time"

	"github.com/stillgood-authz/stillgood/internal/clock"
	"github.com/stillgood-authz/stillgood/internal/consistency"
	"github.com/stillgood-authz/stillgood/internal/history"
	"github.com/stillgood-authz/stillgood/internal/refresh"
)

// The clock stands still, so only the order of events can tell before from after.
func TestARequestNeverJoinsAFlightSentBeforeIt(t *testing.T) {
	timeline := clock.Virtual(func() time.Time { return time.Unix(1, 0) })
	var dispatched []*refresh.Flight
	source := &refresh.Source{
		Cache:    history.NewCache(history.Rules{MaxAge: time.Hour}, timeline, 10),
		Dispatch: func(f *refresh.Flight) { dispatched = append(dispatched, f) },
	}
	ask := func(after consistency.Instant) *refresh.Flight {
		f, _ := source.Ask(refresh.Need{ID: "bob", After: after})
		return f
	}

	early := timeline.Now()
	first := ask(early)
	if ask(timeline.Now()) != first {
		t.Error("a flight that has not left yet was not shared")
	}
	source.Depart(first)
	next := ask(timeline.Now())
	if next == first {
		t.Fatal("a request joined a flight that was sent before it")
	}
	if ask(timeline.Now()) != next || ask(early) != first || ask(consistency.None) != first || len(dispatched) != 1 {
		t.Error("requests did not share the first flight that would do, or two are out at once")
	}
	source.Fail(first, errors.New("down"))
	if len(dispatched) != 2 || dispatched[1] != next {
		t.Error("the next flight did not leave when the first landed")
	}
}
