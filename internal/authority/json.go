package authority

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/stillgood-authz/stillgood/internal/settings"
)

// MaxDepth is how deep a record may nest.
const MaxDepth = 100

// ErrTooDeep refuses a record past MaxDepth.
var ErrTooDeep = SubjectErrorf("the answer is nested deeper than %d levels", MaxDepth)

// DecodeJSON reads exactly one JSON value, with exact numbers.
func DecodeJSON(content []byte) (any, error) {
	content, err := settings.UTF8(content)
	if err != nil {
		return nil, errors.New("the answer is not UTF-8 text")
	}
	if NestsDeeper(content, MaxDepth) {
		return nil, ErrTooDeep
	}
	decoder := json.NewDecoder(bytes.NewReader(content))
	decoder.UseNumber()
	var value any
	if err := decoder.Decode(&value); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("the answer is not JSON (at byte %d)", syntax.Offset)
		}
		return nil, errors.New("the answer is empty, or JSON that is cut short")
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("the answer goes on after its JSON value")
	}
	return value, nil
}

// NestsDeeper reports whether JSON text nests deeper than limit, without building anything.
func NestsDeeper(content []byte, limit int) bool {
	depth, inString := 0, false
	for i := 0; i < len(content); i++ {
		switch c := content[i]; {
		case inString && c == '\\':
			i++
		case c == '"':
			inString = !inString
		case inString:
		case c == '{' || c == '[':
			if depth++; depth > limit {
				return true
			}
		case c == '}' || c == ']':
			depth--
		}
	}
	return false
}
