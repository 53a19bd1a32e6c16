package consistency

import (
	"cmp"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
)

// Equal reports whether two values are the same, with numbers compared exactly.
func Equal(a, b ast.Value) bool {
	switch a := a.(type) {
	case ast.String:
		b, ok := b.(ast.String)
		return ok && a == b
	case ast.Number:
		b, ok := b.(ast.Number)
		return ok && CompareNumbers(a, b) == 0
	case *ast.Array:
		b, ok := b.(*ast.Array)
		if !ok || a.Len() != b.Len() {
			return false
		}
		for i := range a.Len() {
			if !Equal(a.Elem(i).Value, b.Elem(i).Value) {
				return false
			}
		}
		return true
	case ast.Set:
		b, ok := b.(ast.Set)
		return ok && slices.EqualFunc(a.Slice(), b.Slice(), func(x, y *ast.Term) bool { return Equal(x.Value, y.Value) })
	case ast.Object:
		b, ok := b.(ast.Object)
		return ok && a.Len() == b.Len() && !a.Until(func(key, value *ast.Term) bool {
			other := b.Get(key)
			return other == nil || !Equal(value.Value, other.Value)
		})
	}
	return a.Compare(b) == 0
}

// CompareNumbers orders two JSON numbers exactly, in time linear in their text.
// OPA's own comparison rounds long numbers.
func CompareNumbers(a, b ast.Number) int {
	if isWhole(a) && isWhole(b) {
		return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
	}
	x, y := parseDecimal(string(a)), parseDecimal(string(b))
	if x.sign != y.sign || x.sign == 0 {
		return cmp.Compare(x.sign, y.sign)
	}
	return x.sign * cmp.Or(x.compareMagnitude(y), compareDigits(x.digits, y.digits))
}

// isWhole reports whether the number is plain digits, as most are.
func isWhole(number ast.Number) bool {
	for i := range len(number) {
		if number[i] < '0' || number[i] > '9' {
			return false
		}
	}
	return len(number) < 2 || number[0] != '0'
}

// A decimal is sign × 0.digits × 10^(point+exponent). Its digits may hold a dot, and begin with no zero.
type decimal struct {
	sign     int
	digits   string
	point    int
	exponent string
}

func parseDecimal(text string) decimal {
	d := decimal{sign: 1}
	text, negative := strings.CutPrefix(text, "-")
	if negative {
		d.sign = -1
	}
	dot := -1
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '.':
			dot = i
		case 'e', 'E':
			text, d.exponent = text[:i], text[i+1:]
		}
	}
	first := 0
	for first < len(text) && (text[first] == '0' || text[first] == '.') {
		first++
	}
	switch d.digits = text[first:]; {
	case d.digits == "":
		d.sign = 0
	case dot < 0:
		d.point = len(text) - first
	case dot < first:
		d.point = dot - first + 1
	default:
		d.point = dot - first
	}
	return d
}

func (d decimal) compareMagnitude(other decimal) int {
	if d.exponent == other.exponent {
		return cmp.Compare(d.point, other.point)
	}
	x, errX := strconv.ParseInt(cmp.Or(d.exponent, "0"), 10, 32)
	y, errY := strconv.ParseInt(cmp.Or(other.exponent, "0"), 10, 32)
	if errX == nil && errY == nil {
		return cmp.Compare(x+int64(d.point), y+int64(other.point))
	}
	return d.hugeMagnitude().Cmp(other.hugeMagnitude())
}

func (d decimal) hugeMagnitude() *big.Int {
	magnitude, ok := new(big.Int).SetString(d.exponent, 10)
	if !ok {
		magnitude = new(big.Int)
	}
	return magnitude.Add(magnitude, big.NewInt(int64(d.point)))
}

func compareDigits(a, b string) int {
	for a != "" || b != "" {
		var x, y byte
		x, a = nextDigit(a)
		y, b = nextDigit(b)
		if x != y {
			return cmp.Compare(x, y)
		}
	}
	return 0
}

func nextDigit(digits string) (byte, string) {
	if digits = strings.TrimPrefix(digits, "."); digits == "" {
		return '0', ""
	}
	return digits[0], digits[1:]
}
