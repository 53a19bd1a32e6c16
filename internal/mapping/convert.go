package mapping

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/stillgood-authz/stillgood/internal/authority"
)

const typeList = "list"

// converters turn one value, given as text, into their type.
var converters = map[string]func(text string) (any, bool){
	"string":  func(text string) (any, bool) { return text, true },
	"number":  toNumber,
	"boolean": toBoolean,
}

// convert gives the value the attribute's type. Blank text of another type than string is no value.
func (a *Attribute) convert(value any) (any, error) {
	switch list, isList := value.([]any); {
	case value == nil || a.typ == "":
		return value, nil
	case a.typ == typeList:
		return a.toList(value)
	case isList && !a.Value.singular:
		converted := make([]any, len(list))
		for i, element := range list {
			var err error
			if converted[i], err = a.toScalar(element); err != nil {
				return nil, err
			}
		}
		return converted, nil
	}
	return a.toScalar(value)
}

func (a *Attribute) toScalar(value any) (any, error) {
	switch value.(type) {
	case nil:
		return nil, nil
	case []any, map[string]any:
		return nil, fmt.Errorf("holds several values, where type: %s needs one", a.typ)
	}
	text := fmt.Sprint(value)
	if a.typ != "string" {
		if text = strings.TrimSpace(text); text == "" {
			return nil, nil
		}
	}
	converted, ok := converters[a.typ](text)
	if !ok {
		return nil, fmt.Errorf("%s is not a plain %s", quote(text), a.typ)
	}
	return converted, nil
}

var plainNumber = regexp.MustCompile(`^(?:\+|(-))?0*(\d+)?(\.\d+)?([eE][-+]?\d+)?$`)

// toNumber refuses separators: 1,234 is one thing in London and another in Berlin.
func toNumber(text string) (any, bool) {
	parts := plainNumber.FindStringSubmatch(text)
	if parts == nil || !strings.ContainsAny(strings.TrimSuffix(text, parts[4]), "0123456789") {
		return nil, false
	}
	if parts[2] == "" {
		parts[2] = "0"
	}
	return json.Number(strings.Join(parts[1:], "")), true
}

func toBoolean(text string) (any, bool) {
	switch strings.ToLower(text) {
	case "true", "t", "yes", "y", "on", "1":
		return true, true
	case "false", "f", "no", "n", "off", "0":
		return false, true
	}
	return nil, false
}

func (a *Attribute) toList(value any) (any, error) {
	if list, ok := value.([]any); ok {
		return list, nil
	}
	text, ok := value.(string)
	if text = strings.TrimSpace(text); !ok {
		return []any{value}, nil
	}
	if strings.HasPrefix(text, "[") && a.separator == "" {
		list, err := authority.DecodeJSON([]byte(text))
		if err != nil {
			return nil, fmt.Errorf("%s begins as a JSON array but is none; for other text, set a separator", quote(text))
		}
		return list, nil
	}
	parts := strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(",;\n", r) })
	if a.separator != "" {
		parts = strings.Split(text, a.separator)
	}
	list := []any{}
	for _, part := range parts {
		if part = strings.TrimSpace(part); part != "" {
			list = append(list, part)
		}
	}
	return list, nil
}

// quote shows the beginning of a value that could not be read.
func quote(text string) string {
	const shown = 40
	if runes := []rune(text); len(runes) > shown {
		text = string(runes[:shown]) + "…"
	}
	return strconv.Quote(text)
}
