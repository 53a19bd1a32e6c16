package engine

import (
	"sync"
	"sync/atomic"

	"github.com/open-policy-agent/opa/v1/ast"
)

// OPA registers built-ins once per process, so they find their engine by the runtime term that each query carries.
var (
	byRuntime  sync.Map
	standalone atomic.Pointer[Engine]
)

// Bind makes this the engine of the queries that carry the runtime term, until unbind is called.
func (e *Engine) Bind(runtime *ast.Term) (unbind func()) {
	byRuntime.Store(runtime, e)
	return func() { byRuntime.CompareAndDelete(runtime, e) }
}

// BindAll makes this the engine of every other query, for a command that starts no plugins.
func (e *Engine) BindAll() { standalone.Store(e) }

// For returns the engine of a query, or nil.
func For(runtime *ast.Term) *Engine {
	if bound, ok := byRuntime.Load(runtime); ok {
		e, _ := bound.(*Engine)
		return e
	}
	return standalone.Load()
}
