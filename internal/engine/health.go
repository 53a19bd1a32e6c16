package engine

import (
	"strings"

	"github.com/stillgood-authz/stillgood/internal/telemetry"
)

// Health says in one line how each authority is doing.
func (e *Engine) Health() string {
	var parts []string
	for _, m := range e.current.Load().members {
		parts = append(parts, m.config.Name+": "+m.monitor.Health())
	}
	return strings.Join(parts, "; ")
}

func (e *Engine) state() (state telemetry.State) {
	for _, m := range e.current.Load().members {
		state.Authorities = append(state.Authorities, telemetry.AuthorityState{
			Name: m.config.Name, Breaker: m.guard.Breaker(), Subjects: m.source.Cache.Len(),
		})
	}
	return state
}
