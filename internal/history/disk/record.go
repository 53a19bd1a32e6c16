package disk

import (
	"encoding/json"
	"errors"

	"github.com/stillgood-authz/stillgood/internal/history"
)

type storedRecord struct {
	Spelling  history.Spelling        `json:"spelling"`
	Known     bool                    `json:"known"`
	Faults    map[int]string          `json:"faults,omitempty"`
	Histories [][]history.StoredEntry `json:"histories"`
}

func encodeRecord(record *history.Record) ([]byte, error) {
	stored := storedRecord{Spelling: record.Spelling, Known: record.Known, Faults: record.Faults()}
	for _, h := range record.Histories() {
		entries := make([]history.StoredEntry, len(h))
		for k := range h {
			var err error
			if entries[k], err = history.StoreEntry(&h[k]); err != nil {
				return nil, err
			}
		}
		stored.Histories = append(stored.Histories, entries)
	}
	return json.Marshal(stored)
}

var errRecord = errors.New("a record makes no sense")

func decodeRecord(text []byte, attributes int, values *history.Values) (*history.Record, error) {
	var stored storedRecord
	if json.Unmarshal(text, &stored) != nil || len(stored.Histories) != attributes {
		return nil, errRecord
	}
	record := history.NewRecord(attributes)
	record.Spelling, record.Known = stored.Spelling, stored.Known
	for i, entries := range stored.Histories {
		if len(entries) == 0 {
			return nil, errRecord
		}
		h := record.History(i)
		for _, entry := range entries {
			e, err := entry.Entry(values)
			if err != nil {
				return nil, err
			}
			h = append(h, e)
		}
		record.Set(i, h, stored.Faults[i])
	}
	return record, nil
}
