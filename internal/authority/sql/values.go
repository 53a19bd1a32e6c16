package sql

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/stillgood-authz/stillgood/internal/authority"
)

// zoneless leaves the zone to the attribute's time_zone.
const zoneless = "2006-01-02T15:04:05.999999999"

// plainValue turns what any driver gives into JSON.
func plainValue(raw any) (any, error) {
	if text, isText := textOf(raw); isText {
		if !utf8.ValidString(text) {
			return base64.StdEncoding.EncodeToString([]byte(text)), nil
		}
		return text, nil
	}
	switch raw := raw.(type) {
	case bool:
		return raw, nil
	case int64, uint64, float32, float64:
		return number(fmt.Sprint(raw)), nil
	case time.Time:
		return raw.UTC().Format(time.RFC3339Nano), nil
	}
	return nil, fmt.Errorf("cannot read a %T: cast it to text", raw)
}

func textOf(raw any) (string, bool) {
	switch raw := raw.(type) {
	case string:
		return raw, true
	case []byte:
		return string(raw), true
	}
	return "", false
}

// number keeps every digit. NaN and the infinities stay text, which satisfies no comparison.
func number(text string) any {
	if exact, ok := jsonValue(text).(json.Number); ok {
		return exact
	}
	return text
}

func isJSON(columnType string) bool { return columnType == "JSON" || columnType == "JSONB" }

// jsonValue leaves what is not JSON as text, so that one bad cell spoils only the attributes mapped from it.
func jsonValue(text string) any {
	value, err := authority.DecodeJSON([]byte(text))
	if err != nil {
		value, _ = plainValue(text)
	}
	return value
}
