package decide_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/stillgood-authz/stillgood/internal/config"
	"github.com/stillgood-authz/stillgood/internal/consistency"
	"github.com/stillgood-authz/stillgood/internal/decide"
	"github.com/stillgood-authz/stillgood/internal/testbed"
)

// A state is whether each authority's value was really satisfactory, from an instant on.
type state struct {
	since time.Time
	good  [3]bool
}

type grant struct {
	level       consistency.Level
	view        int
	asked, done time.Time
}

// heldTogether reports whether the view's values were all satisfactory at some instant of a span.
func heldTogether(truth []state, view int, from, to time.Time) bool {
	for i, s := range truth {
		ended := i+1 < len(truth) && !truth[i+1].since.After(from)
		if !ended && !s.since.After(to) && s.good[view] && s.good[view+1] {
			return true
		}
	}
	return false
}

func TestNoGrantUnlessTheValuesReallyHeldTogether(t *testing.T) {
	const views = `[{"a.v": {"matches": "good.*"}, "b.v": {"matches": "good.*"}}, {"b.v": {"matches": "good.*"}, "c.v": {"matches": "good.*"}}]`
	timing := config.Timing{MaxAge: 2 * time.Second, ClockSkew: 30 * time.Millisecond, RetryInvalidAfter: 100 * time.Millisecond}
	granted := map[consistency.Level]int{}
	testbed.Property(t, 300, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			w := newWorld(timing, 1)
			defer w.stop()
			millis := func(most int) time.Duration {
				return time.Duration(rapid.IntRange(0, most).Draw(t, "ms")) * time.Millisecond
			}
			var (
				compiled = w.compile(views)
				truth    = []state{{since: longAgo()}}
				dated    = rapid.SliceOfN(rapid.Bool(), 3, 3).Draw(t, "dated")
				requests sync.WaitGroup
				grants   = make(chan grant, 100)
			)
			// No value comes back, because a change and its undoing cannot be seen without a declared start.
			change := func(i, step int, kind string) {
				now := state{time.Now(), truth[len(truth)-1].good}
				now.good[i] = kind == "good"
				truth = append(truth, now)
				var start []time.Time
				if dated[i] {
					start = append(start, time.Now().Add(millis(60)-timing.ClockSkew))
				}
				if f := w.fakes()[i]; kind == "gone" {
					f.change(func() { delete(f.records, "bob") })
				} else {
					f.set("bob", fmt.Sprint(kind, step), start...)
				}
			}
			for i, f := range w.fakes() {
				change(i, -1, "good")
				f.set("eve", "good")
			}
			for step := range 60 {
				time.Sleep(time.Microsecond + millis(rapid.SampledFrom([]int{20, 20, 200, 1500}).Draw(t, "pace")))
				i := rapid.IntRange(0, 2).Draw(t, "authority")
				f, level := w.fakes()[i], consistency.Level(i)
				switch event := rapid.SampledFrom([]string{"ask", "good", "ask", "bad", "ask", "good", "gone", "slow", "outage", "signal", "evict"}).Draw(t, "event"); event {
				case "ask":
					requests.Go(func() {
						asked := time.Now()
						if d := w.decide(t.Context(), w.point.NewQuery(t.Context()), "bob", compiled, decide.At(level)); d.Index >= 0 {
							grants <- grant{level, d.Index, asked, time.Now()}
						}
					})
				case "evict":
					requests.Go(func() { w.decide(t.Context(), w.point.NewQuery(t.Context()), "eve", compiled, decide.At(request)) })
				case "slow":
					before, after := millis(200), millis(200)
					f.change(func() { f.before, f.after = before, after })
				case "outage":
					f.change(func() { f.down = !f.down })
				case "signal":
					_ = f.source.Signal("bob")
				default:
					change(i, step, event)
				}
			}
			requests.Wait()
			close(grants)
			for g := range grants {
				from := g.done.Add(-timing.MaxAge)
				if g.level == forward {
					from = g.asked
				}
				if granted[g.level]++; !heldTogether(truth, g.view, from, g.done) {
					t.Fatalf("view %d was granted at %v, but never held from %v to %v", g.view, g.level, from, g.done)
				}
			}
		})
	})
	if min(granted[interval], granted[request], granted[forward]) < 100 {
		t.Errorf("too few grants to show anything: %v", granted)
	}
}
