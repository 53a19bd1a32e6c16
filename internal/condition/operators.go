package condition

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/stillgood-authz/stillgood/internal/consistency"
)

type operator func(operand ast.Value) (test, error)

var operators = map[string]operator{
	"eq":           equal,
	"ne":           not(equal),
	"in":           in,
	"not_in":       not(in),
	"gt":           ordered(func(order int) bool { return order > 0 }),
	"gte":          ordered(func(order int) bool { return order >= 0 }),
	"lt":           ordered(func(order int) bool { return order < 0 }),
	"lte":          ordered(func(order int) bool { return order <= 0 }),
	"contains":     contains,
	"not_contains": notContains,
	"contains_any": containsAny,
	"contains_all": containsAll,
	"matches":      matches,
}

func not(positive operator) operator {
	return func(operand ast.Value) (test, error) {
		t, err := positive(operand)
		holds := t.holds
		t.holds = func(value ast.Value) bool { return !holds(value) }
		return t, err
	}
}

// equal compares a list with an array in order, and with a set in any order.
func equal(operand ast.Value) (test, error) {
	wanted := kindOf(operand)
	t := test{needs: wanted.String(), fits: wanted.covers}
	t.holds = func(value ast.Value) bool { return consistency.Equal(operand, value) }
	if _, isSet := operand.(ast.Set); isSet {
		members, _ := newMembers(operand)
		t.holds = func(value ast.Value) bool {
			return members.allIn(value) && !anyElement(value, func(e ast.Value) bool { return !members.has(e) })
		}
	}
	return t, nil
}

func in(operand ast.Value) (test, error) {
	members, err := newMembers(operand)
	if err != nil {
		return test{}, err
	}
	kinds := members.kinds
	if kinds == 0 {
		kinds = text | number | boolean
	}
	return test{needs: kinds.String(), fits: kinds.covers, holds: members.has}, nil
}

func ordered(accept func(order int) bool) operator {
	return func(operand ast.Value) (test, error) {
		bound, ok := operand.(ast.Number)
		if !ok {
			return test{}, fmt.Errorf("takes a number, not %s; if the authority holds text, give the attribute type: number", typeOf(operand))
		}
		return test{needs: number.String(), fits: number.covers, holds: func(value ast.Value) bool {
			given, _ := value.(ast.Number)
			return accept(consistency.CompareNumbers(given, bound))
		}}, nil
	}
}

func contains(operand ast.Value) (test, error) {
	if kindOf(operand) == list {
		return test{}, errors.New("takes one value; for several, use contains_any or contains_all, or a view each")
	}
	return containsAny(ast.NewArray(ast.NewTerm(operand)))
}

// notContains needs every element to be of the operand's type: [42] must not pass for lacking "42".
func notContains(operand ast.Value) (test, error) {
	if kindOf(operand) == list {
		return test{}, errors.New("takes one value; to rule out several, test stillgood.attributes in Rego")
	}
	t, err := not(contains)(operand)
	wanted := kindOf(operand)
	t.needs = "a list in which every element is " + wanted.String()
	t.fits = func(value ast.Value) bool {
		return list.covers(value) && !anyElement(value, func(e ast.Value) bool { return !wanted.covers(e) })
	}
	return t, err
}

func containsAny(operand ast.Value) (test, error) {
	members, err := newMembers(operand)
	return test{needs: list.String(), fits: list.covers, holds: func(value ast.Value) bool {
		return anyElement(value, members.has)
	}}, err
}

func containsAll(operand ast.Value) (test, error) {
	members, err := newMembers(operand)
	return test{needs: list.String(), fits: list.covers, holds: members.allIn}, err
}

func matches(operand ast.Value) (test, error) {
	pattern, ok := operand.(ast.String)
	if !ok {
		return test{}, fmt.Errorf("takes a regular expression as a string, not %s", typeOf(operand))
	}
	// On its own first: "a)|(b" would otherwise escape the anchors.
	if _, err := regexp.Compile(string(pattern)); err != nil {
		return test{}, fmt.Errorf("takes RE2: %w", err)
	}
	whole, err := regexp.Compile(`\A(?:` + string(pattern) + `)\z`)
	if err != nil {
		return test{}, fmt.Errorf("takes RE2: %w", err)
	}
	return test{needs: text.String(), fits: text.covers, holds: func(value ast.Value) bool {
		given, _ := value.(ast.String)
		return whole.MatchString(string(given))
	}}, nil
}
