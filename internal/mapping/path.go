package mapping

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/theory/jsonpath"
	"github.com/theory/jsonpath/spec"

	"github.com/stillgood-authz/stillgood/internal/authority"
)

// A Path is a JSONPath into a record.
type Path struct {
	text     string
	parsed   *jsonpath.Path
	singular bool
	// spellings are the ways in which the path writes each name, by the name in lower case.
	spellings map[string][]string
}

// names finds a path's quoted and bare words. Taking a filter's literal for a name does no harm.
var names = regexp.MustCompile(`'([^']*)'|"([^"]*)"|([\w\x{80}-\x{10FFFF}]+)`)

// parsePath returns nil for empty text.
func parsePath(text string) (*Path, error) {
	if text == "" {
		return nil, nil
	}
	parsed, err := jsonpath.Parse(text)
	if err != nil {
		return nil, fmt.Errorf("want a JSONPath such as $.job.role or $['job-title']: %w", err)
	}
	p := &Path{text: text, parsed: parsed, singular: parsed.Query().Singular() != nil, spellings: map[string][]string{}}
	for _, match := range names.FindAllStringSubmatch(text, -1) {
		name := match[1] + match[2] + match[3]
		if lower := strings.ToLower(name); !slices.Contains(p.spellings[lower], name) {
			p.spellings[lower] = append(p.spellings[lower], name)
		}
	}
	return p, nil
}

func (p *Path) String() string { return p.text }

// Select returns what the path matches, or nil. A path that could match several nodes always gives a list.
func (p *Path) Select(answer authority.Answer) any {
	record := answer.Record
	if answer.Caseless {
		record = p.respell(record)
	}
	nodes := p.parsed.Select(record)
	switch {
	case len(nodes) == 0:
		return nil
	case p.singular:
		return nodes[0]
	}
	return p.inStableOrder(record, nodes)
}

// inStableOrder sorts matches by place where an object's members were walked, which Go does in random order.
// Otherwise an unchanged record would read as a New-Value.
func (p *Path) inStableOrder(record any, nodes []any) []any {
	if len(nodes) == 1 {
		return nodes
	}
	located := p.parsed.SelectLocated(record)
	located.Sort()
	return slices.Collect(located.Nodes())
}

// respell returns a copy of the value in which names are spelt as the path spells them.
func (p *Path) respell(value any) any {
	switch value := value.(type) {
	case map[string]any:
		respelt := make(map[string]any, len(value))
		for name, member := range value {
			spellings, named := p.spellings[strings.ToLower(name)]
			if member = p.respell(member); !named {
				respelt[name] = member
			}
			for _, spelling := range spellings {
				if _, exact := value[spelling]; !exact || spelling == name {
					respelt[spelling] = member
				}
			}
		}
		return respelt
	case []any:
		respelt := make([]any, len(value))
		for i, element := range value {
			respelt[i] = p.respell(element)
		}
		return respelt
	}
	return value
}

// lastName returns the name in which a singular path ends, if it ends in one.
func (p *Path) lastName() string {
	segments := p.parsed.Query().Segments()
	if len(segments) == 0 {
		return ""
	}
	name, _ := segments[len(segments)-1].Selectors()[0].(spec.Name)
	return string(name)
}
