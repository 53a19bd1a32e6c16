// Package authority says what every kind of authority does: turn an id into one JSON record.
package authority

import (
	"context"
	"time"

	"github.com/open-policy-agent/opa/v1/plugins/rest"
)

// An Authority is a system that knows the subjects' attributes. It is safe for concurrent use.
type Authority interface {
	// Lookup asks about one subject, and returns soon after ctx ends.
	// Whatever is not a definite answer is an error. An error's text holds no secret and no id.
	Lookup(ctx context.Context, id string) (Answer, error)
	// Close releases every connection and goroutine.
	Close() error
}

// An Answer is what the authority said. The zero Answer says that there is no such subject.
type Answer struct {
	// Record is the subject's record as DecodeJSON would give it: maps, slices, strings, booleans,
	// json.Number and nil. Callers do not change it.
	Record any
	// Inactive says that the subject is known but switched off.
	Inactive bool
	// Caseless says that the names in Record ignore letter case.
	Caseless bool
	// Age is how long the answer had lain in a cache.
	Age time.Duration
}

// A Config is a kind's section of the config, as a struct with the tags of settings.Decode.
type Config interface {
	// Open checks the settings and returns the authority. It makes no connection, so an outage cannot fail a start.
	Open(env Env) (Authority, error)
}

// Env is what an authority gets from outside its own section.
type Env struct {
	// MaxAnswerBytes is the size past which an answer is refused with TooLarge.
	MaxAnswerBytes int
	// MaxInFlight is the most lookups that will run at once, and so the size of a connection pool.
	MaxInFlight int
	// Service finds one of OPA's services.
	Service func(name string) (rest.Client, error)
}

// A Kind is one type of authority.
type Kind struct {
	// Name is the kind's key in the config.
	Name string
	// NewConfig returns a pointer to the kind's settings, with their defaults.
	NewConfig func() Config
	// MaxInFlight is the default limit on lookups at once.
	MaxInFlight int
	// SecretIDs says that ids are tokens, which must not be kept or shown.
	SecretIDs bool
	// Start and End are the JSONPaths of the lifetime, for attributes that map none of their own.
	Start, End string
	// SingleValued is for a kind whose records hold every attribute as a list. It says whether the attribute
	// of this name reads as a plain value when it has just one and the mapping does not ask for a list.
	SingleValued func(name string) bool
}

// An Environment is an Authority that may give the same record whatever the id.
type Environment interface {
	IgnoresID() bool
}
