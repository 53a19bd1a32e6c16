package history

import (
	"bytes"
	"encoding/json"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/open-policy-agent/opa/v1/ast"
)

const (
	sharedValues       = 4096
	longestSharedValue = 512
)

// Values lets subjects with equal values, such as a role, share one ready Rego term.
type Values struct {
	byJSON *lru.Cache[string, *ast.Term]
}

// NewValues returns an empty, bounded table.
func NewValues() *Values {
	cache, _ := lru.New[string, *ast.Term](sharedValues)
	return &Values{cache}
}

// Term returns the term for a value given as JSON, or nil for no text.
func (v *Values) Term(text []byte) (*ast.Term, error) {
	if len(text) == 0 {
		return nil, nil
	}
	if term, ok := v.byJSON.Get(string(text)); ok {
		return term, nil
	}
	value, err := ast.ValueFromReader(bytes.NewReader(text))
	if err != nil {
		return nil, err
	}
	term := ast.NewTerm(value)
	if len(text) <= longestSharedValue {
		v.byJSON.Add(string(text), term)
	}
	return term, nil
}

func valueJSON(value *ast.Term) (json.RawMessage, error) {
	if value == nil {
		return nil, nil
	}
	plain, err := ast.JSON(value.Value)
	if err != nil {
		return nil, err
	}
	return json.Marshal(plain)
}
