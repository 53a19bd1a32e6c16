package envoy

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"golang.org/x/net/http/httpguts"
	"google.golang.org/protobuf/types/known/structpb"
)

// A result reads the optional keys of a policy's result object, and keeps the first fault in their shape.
type result struct {
	fields map[string]any
	err    error
}

func (r *result) want(key, shape string) {
	if r.err == nil {
		r.err = fmt.Errorf("the result's %q must be %s", key, shape)
	}
}

func (r *result) text(key string) string {
	value, given := r.fields[key]
	text, ok := value.(string)
	if given && !ok {
		r.want(key, "a string")
	}
	// A body may echo a decoded path, which can hold any bytes, and protobuf sends only UTF-8.
	return strings.ToValidUTF8(text, "\uFFFD")
}

func (r *result) texts(key string) []string {
	value, given := r.fields[key]
	if !given {
		return nil
	}
	list, isList := value.([]any)
	texts, ok := allText(list)
	if !isList || !ok {
		r.want(key, "a list of strings")
	}
	return texts
}

func (r *result) status(key string) typev3.StatusCode {
	value, given := r.fields[key]
	if !given {
		return typev3.StatusCode_Forbidden
	}
	number, _ := value.(json.Number)
	code, err := strconv.ParseInt(string(number), 10, 32)
	if _, known := typev3.StatusCode_name[int32(code)]; err != nil || !known || code == 0 {
		r.want(key, "an HTTP status that Envoy knows, as a number")
	}
	return typev3.StatusCode(code)
}

func (r *result) headers(key string) (headers []*corev3.HeaderValueOption) {
	value, given := r.fields[key]
	if !given {
		return nil
	}
	for _, object := range oneOrMany(value) {
		r.eachPair(key, object, func(name, text string) {
			if !httpguts.ValidHeaderFieldName(strings.TrimPrefix(name, ":")) || !httpguts.ValidHeaderFieldValue(text) {
				r.want(key, "legal HTTP headers, without line breaks or other control characters")
			}
			headers = append(headers, &corev3.HeaderValueOption{Header: &corev3.HeaderValue{Key: strings.ToLower(name), Value: text}})
		})
	}
	return headers
}

func (r *result) parameters(key string) (parameters []*corev3.QueryParameter) {
	if value, given := r.fields[key]; given {
		r.eachPair(key, value, func(name, text string) {
			parameters = append(parameters, &corev3.QueryParameter{Key: name, Value: text})
		})
	}
	return parameters
}

func (r *result) metadata(key string) *structpb.Struct {
	value, given := r.fields[key]
	if !given {
		return nil
	}
	object, isObject := value.(map[string]any)
	metadata, err := structpb.NewStruct(object)
	if !isObject || err != nil {
		r.want(key, "an object that protobuf can carry")
	}
	return metadata
}

func (r *result) eachPair(key string, value any, visit func(name, text string)) {
	const shape = "an object from name to a string or a list of strings"
	object, ok := value.(map[string]any)
	if !ok {
		r.want(key, shape)
	}
	for _, name := range slices.Sorted(maps.Keys(object)) {
		texts, ok := allText(oneOrMany(object[name]))
		if !ok || !utf8.ValidString(name) {
			r.want(key, shape)
		}
		for _, text := range texts {
			visit(name, text)
		}
	}
}

func oneOrMany(value any) []any {
	if list, ok := value.([]any); ok {
		return list
	}
	return []any{value}
}

func allText(list []any) ([]string, bool) {
	texts := make([]string, len(list))
	for i, value := range list {
		text, ok := value.(string)
		if !ok || !utf8.ValidString(text) {
			return nil, false
		}
		texts[i] = text
	}
	return texts, true
}
