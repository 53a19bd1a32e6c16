package e2e

import (
	"fmt"
	"net/http"
	"sync"
	"time"
)

// A version is one value that a subject had at an authority. Its number is its place in the list, and it never returns.
type version struct {
	since time.Time
	good  bool
}

type fault uint8

const (
	healthy fault = iota
	slow
	hanging
	down
	garbled
)

// A world is two authorities that know the truth. The second declares its starts, and the first does not.
type world struct {
	mu       sync.Mutex
	versions [2][subjects][]version
	faults   [2]fault
}

func (w *world) change(authority, subject int, good bool) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.versions[authority][subject] = append(w.versions[authority][subject], version{time.Now(), good})
	return len(w.versions[authority][subject]) - 1
}

func (w *world) set(authority int, f fault) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.faults[authority] = f
}

func (w *world) ServeHTTP(reply http.ResponseWriter, request *http.Request) {
	var authority, subject int
	if _, err := fmt.Sscanf(request.URL.Path, "/%d/%d", &authority, &subject); err != nil {
		panic(err)
	}
	w.mu.Lock()
	all, f := w.versions[authority][subject], w.faults[authority]
	w.mu.Unlock()
	number, latest := len(all)-1, all[len(all)-1]
	body := fmt.Sprintf(`{"v": {"good": %v, "number": %d}, "start": %q}`, latest.good, number, latest.since.Format(time.RFC3339Nano))
	switch f {
	case slow:
		time.Sleep(30 * time.Millisecond)
	case hanging:
		<-request.Context().Done()
	case down:
		reply.WriteHeader(http.StatusServiceUnavailable)
	case garbled:
		body = body[:len(body)/2]
	case healthy:
	}
	fmt.Fprint(reply, body)
}

// heldTogether reports whether both of the subject's values were good at some instant of the span.
func (w *world) heldTogether(subject int, from, to time.Time) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	goodAt := func(authority int, t time.Time) (good bool) {
		for _, v := range w.versions[authority][subject] {
			if !v.since.After(t) {
				good = v.good
			}
		}
		return good
	}
	instants := []time.Time{from}
	for authority := range w.versions {
		for _, v := range w.versions[authority][subject] {
			instants = append(instants, v.since)
		}
	}
	for _, t := range instants {
		if !t.Before(from) && !t.After(to) && goodAt(0, t) && goodAt(1, t) {
			return true
		}
	}
	return false
}
