package mapping

import (
	"encoding/json"
	"fmt"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/open-policy-agent/opa/v1/ast"
)

const (
	sharedValues       = 4096
	longestSharedValue = 512
)

// terms lets subjects with equal values, such as a role, share one ready Rego term.
type terms struct {
	byJSON *lru.Cache[string, *ast.Term]
}

func newTerms() *terms {
	cache, _ := lru.New[string, *ast.Term](sharedValues)
	return &terms{cache}
}

func (t *terms) share(value any) (*ast.Term, error) {
	text, err := json.Marshal(value)
	if err != nil {
		return nil, fmt.Errorf("its value is not JSON: %w", err)
	}
	if term, ok := t.byJSON.Get(string(text)); ok {
		return term, nil
	}
	converted, err := ast.InterfaceToValue(value)
	if err != nil {
		return nil, fmt.Errorf("its value is not JSON: %w", err)
	}
	term := ast.NewTerm(converted)
	if len(text) <= longestSharedValue {
		t.byJSON.Add(string(text), term)
	}
	return term, nil
}
