// Package mapping reads credentials out of an authority's record.
package mapping

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/stillgood-authz/stillgood/internal/authority"
	"github.com/stillgood-authz/stillgood/internal/consistency"
	"github.com/stillgood-authz/stillgood/internal/history"
)

// A Mapping is one authority's attributes.
type Mapping struct {
	Attributes []*Attribute
	// UnknownIsEmpty reads a subject without a record as one with an empty record, as a block list needs.
	UnknownIsEmpty bool
}

// Read returns a reading for each attribute. Dates are moved by ahead, to place them on the clock's timeline.
func (m *Mapping) Read(answer authority.Answer, ahead time.Duration) []history.Reading {
	readings := make([]history.Reading, len(m.Attributes))
	for i, attribute := range m.Attributes {
		reading := &readings[i]
		reading.DeclaredStart, reading.End = consistency.None, consistency.Never
		switch {
		case answer.Inactive:
			reading.Cause = consistency.Inactive
		case answer.Record == nil && !m.UnknownIsEmpty:
			reading.Cause = consistency.NoSubject
		default:
			credential, err := attribute.read(answer)
			switch {
			case errors.Is(err, errAbsent):
				reading.Cause = consistency.Absent
			case err != nil:
				reading.Cause, reading.Fault = consistency.Unreadable, err.Error()
			default:
				credential.DeclaredStart, credential.End = credential.DeclaredStart.Add(ahead), credential.End.Add(ahead)
				reading.Credential = credential
			}
		}
	}
	return readings
}

var errAbsent = errors.New("absent")

func (a *Attribute) read(answer authority.Answer) (consistency.Credential, error) {
	var credential consistency.Credential
	value, err := a.readValue(answer)
	if err != nil {
		return credential, err
	}
	if credential.DeclaredStart, err = a.readDate(a.Start, answer, false); err != nil {
		return credential, fmt.Errorf("its start %w", err)
	}
	if credential.End, err = a.readDate(a.End, answer, true); err != nil {
		return credential, fmt.Errorf("its end %w", err)
	}
	text, err := json.Marshal(value)
	if err != nil {
		return credential, errors.New("its value is not JSON")
	}
	credential.Value, err = a.values.Term(text)
	return credential, err
}

func (a *Attribute) readValue(answer authority.Answer) (any, error) {
	value := a.Value.Select(answer)
	if list, ok := value.([]any); ok && len(list) == 1 && a.unwrap {
		value = list[0]
	}
	value, err := a.convert(value)
	switch {
	case err != nil:
		return nil, fmt.Errorf("its value %w", err)
	case value != nil:
		return value, nil
	case a.fallback != nil:
		return a.fallback, nil
	}
	return nil, errAbsent
}

func (a *Attribute) readDate(path *Path, answer authority.Answer, isEnd bool) (consistency.Instant, error) {
	var value any
	if path != nil {
		value = path.Select(answer)
	}
	if list, ok := value.([]any); ok {
		if len(list) > 1 {
			return 0, fmt.Errorf("is %d dates: make %s match one", len(list), path)
		}
		if value = nil; len(list) == 1 {
			value = list[0]
		}
	}
	return a.dates.read(value, isEnd)
}
