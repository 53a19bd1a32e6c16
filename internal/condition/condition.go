// Package condition compiles a policy's conditions, such as {"gte": 5}, and applies them to values.
package condition

import (
	"fmt"
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/stillgood-authz/stillgood/internal/suggest"
)

// A Condition is operators that must all hold. With none, any value will do.
type Condition struct{ clauses []clause }

type clause struct {
	operator string
	test
}

// A test is one operator with its operand. A value that does not fit never satisfies it, even where
// the operator is a negation: ne 5 must not pass "5".
type test struct {
	needs string
	fits  func(value ast.Value) bool
	holds func(value ast.Value) bool
}

// Compile reads an object of operators.
func Compile(source ast.Value) (*Condition, error) {
	object, ok := source.(ast.Object)
	if !ok {
		return nil, fmt.Errorf(`a condition is an object such as {"eq": "manager"}, not %s`, typeOf(source))
	}
	c := &Condition{}
	return c, object.Iter(func(key, operand *ast.Term) error {
		name, _ := key.Value.(ast.String)
		compile, known := operators[string(name)]
		if !known {
			return suggest.Unknown("operator", string(name), slices.Collect(maps.Keys(operators)))
		}
		test, err := compile(operand.Value)
		if err != nil {
			return fmt.Errorf("%s %w", string(name), err)
		}
		c.clauses = append(c.clauses, clause{string(name), test})
		return nil
	})
}

// Holds reports whether the value satisfies the condition.
func (c *Condition) Holds(value *ast.Term) bool {
	for i := range c.clauses {
		if clause := &c.clauses[i]; !clause.fits(value.Value) || !clause.holds(value.Value) {
			return false
		}
	}
	return true
}

// Why says how a value falls short, without repeating it.
func (c *Condition) Why(value *ast.Term) string {
	for _, clause := range c.clauses {
		if !clause.fits(value.Value) {
			return fmt.Sprintf("type mismatch: the value is %s, but %s needs %s here", typeOf(value.Value), clause.operator, clause.needs)
		}
		if !clause.holds(value.Value) {
			return fmt.Sprintf("the value does not satisfy %s", clause.operator)
		}
	}
	return ""
}
