package file

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/stillgood-authz/stillgood/internal/authority"
)

var errNotByID = errors.New("want a mapping from each id to its record")

// parseJSON reads the top level by tokens, because a plain decode hides an id that is listed twice.
func parseJSON(text []byte) (records, error) {
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, errEmpty
	}
	if authority.NestsDeeper(text, authority.MaxDepth+1) {
		return nil, authority.ErrTooDeep
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	all, err := decodeRecords(decoder)
	if err != nil {
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, errors.New("the JSON is cut short, perhaps half-written")
		}
		offset := decoder.InputOffset()
		if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
			offset = syntax.Offset
		}
		return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(text[:offset], []byte("\n")), err)
	}
	return all, nil
}

func decodeRecords(decoder *json.Decoder) (records, error) {
	if opening, err := decoder.Token(); err != nil || opening != json.Delim('{') {
		return nil, errNotByID
	}
	all := records{}
	for decoder.More() {
		token, err := decoder.Token()
		if err != nil {
			return nil, err
		}
		var record any
		if err := decoder.Decode(&record); err != nil {
			return nil, err
		}
		id, _ := token.(string)
		if err := all.add(id, record); err != nil {
			return nil, err
		}
	}
	if _, err := decoder.Token(); err != nil {
		return nil, err
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("the file goes on after its JSON object")
	}
	return all, nil
}

func (all records) add(id string, record any) error {
	if _, twice := all[id]; twice {
		return fmt.Errorf("the id %q is listed twice", id)
	}
	all[id] = record
	return nil
}
