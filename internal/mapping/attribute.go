package mapping

import (
	"cmp"
	"errors"
	"time"
	_ "time/tzdata" // time_zone must work in an image without zone files

	"github.com/stillgood-authz/stillgood/internal/authority"
	"github.com/stillgood-authz/stillgood/internal/history"
	"github.com/stillgood-authz/stillgood/internal/settings"
	"github.com/stillgood-authz/stillgood/internal/suggest"
)

// An Attribute says where one credential stands in a record, and how to read it.
type Attribute struct {
	Name string
	// Start and End may be nil.
	Value, Start, End *Path

	typ       string
	separator string
	fallback  any
	unwrap    bool
	dates     dateReader
	values    *history.Values
}

type attributeConfig struct {
	Value        string `key:"value"`
	Start        string `key:"start"`
	End          string `key:"end"`
	Default      any    `key:"default"`
	Type         string `key:"type"`
	Separator    string `key:"separator"`
	TimeFormat   string `key:"time_format"`
	TimeZone     string `key:"time_zone"`
	EndInclusive bool   `key:"end_inclusive"`
}

// ParseAttribute reads one entry of an authority's attributes: a JSONPath, or a section.
func ParseAttribute(name string, section any, kind authority.Kind) (*Attribute, error) {
	var c attributeConfig
	if path, short := section.(string); short {
		c.Value = path
	} else if err := settings.Decode(section, &c); err != nil {
		return nil, err
	}
	a := &Attribute{Name: name, typ: c.Type, separator: c.Separator, values: history.NewValues()}
	if err := a.parsePaths(c, kind); err != nil {
		return nil, err
	}
	if _, known := converters[c.Type]; !known && c.Type != "" && c.Type != typeList {
		return nil, settings.At("type", suggest.Unknown("type", c.Type, []string{"string", "number", "boolean", typeList}))
	}
	if c.Separator != "" && c.Type != typeList {
		return nil, settings.Errorf("separator", "splits text into a list, so it needs type: list")
	}
	a.unwrap = kind.SingleValued != nil && c.Type != typeList && a.Value.singular && kind.SingleValued(a.Value.lastName())

	var err error
	if a.fallback, err = a.convert(c.Default); err != nil {
		return nil, settings.Errorf("default", "%w", err)
	}
	a.dates = dateReader{endInclusive: c.EndInclusive}
	if a.dates.zone, err = time.LoadLocation(c.TimeZone); err != nil {
		return nil, settings.At("time_zone", errors.New("want an IANA name such as Europe/Berlin, or UTC"))
	}
	return a, settings.At("time_format", a.dates.setFormat(c.TimeFormat))
}

func (a *Attribute) parsePaths(c attributeConfig, kind authority.Kind) (err error) {
	if c.Value == "" {
		return settings.Errorf("value", "missing: give a JSONPath into the record, such as $.%s", a.Name)
	}
	if a.Value, err = parsePath(c.Value); err != nil {
		return settings.At("value", err)
	}
	if a.Start, err = parsePath(cmp.Or(c.Start, kind.Start)); err != nil {
		return settings.At("start", err)
	}
	a.End, err = parsePath(cmp.Or(c.End, kind.End))
	return settings.At("end", err)
}
