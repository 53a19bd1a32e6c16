package decide

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/stillgood-authz/stillgood/internal/consistency"
	"github.com/stillgood-authz/stillgood/internal/suggest"
)

// Unlimited is a duration that is never reached.
const Unlimited = time.Duration(math.MaxInt64)

// Options are a rule's choices for one decision.
type Options struct {
	Level consistency.Level
	// MaxAge can only tighten an authority's.
	MaxAge time.Duration
	// RecheckAfter is the age past which a value that stands in the way is refreshed before a denial.
	RecheckAfter time.Duration
}

// At returns the options of a plain decision at a level.
func At(level consistency.Level) Options {
	return Options{Level: level, MaxAge: Unlimited, RecheckAfter: Unlimited}
}

// ParseOptions reads a policy's options object.
func ParseOptions(source ast.Value) (Options, error) {
	options := At(consistency.LevelIntervalWithRequest)
	object, ok := source.(ast.Object)
	if !ok {
		return options, fmt.Errorf(`options are an object such as {"level": "interval"}, not of type %s`, ast.ValueName(source))
	}
	err := object.Iter(func(key, value *ast.Term) (err error) {
		switch name := text(key); name {
		case "level":
			options.Level, err = ParseLevel(text(value))
		case "max_age":
			options.MaxAge, err = parseDuration(name, value, time.Nanosecond)
		case "recheck_after":
			options.RecheckAfter, err = parseDuration(name, value, 0)
		default:
			err = suggest.Unknown("option", name, []string{"level", "max_age", "recheck_after"})
		}
		return err
	})
	return options, err
}

// ParseLevel reads a level's name.
func ParseLevel(name string) (consistency.Level, error) {
	level := slices.Index(consistency.LevelNames, name)
	if level < 0 {
		return 0, suggest.Unknown("level", name, consistency.LevelNames)
	}
	return consistency.Level(level), nil
}

func parseDuration(name string, value *ast.Term, least time.Duration) (time.Duration, error) {
	duration, err := time.ParseDuration(text(value))
	if _, isText := value.Value.(ast.String); err != nil || !isText || duration < least {
		return 0, fmt.Errorf(`the option %s takes a positive duration as a string, such as "30s"`, name)
	}
	return duration, nil
}

func text(term *ast.Term) string {
	if s, ok := term.Value.(ast.String); ok {
		return string(s)
	}
	return term.String()
}
