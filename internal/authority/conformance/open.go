package conformance

import (
	"encoding/json"
	"errors"
	"maps"
	"strings"
	"testing"

	"github.com/open-policy-agent/opa/v1/plugins/rest"

	"github.com/stillgood-authz/stillgood/internal/authority"
	"github.com/stillgood-authz/stillgood/internal/mapping"
	"github.com/stillgood-authz/stillgood/internal/settings"
)

// A Section is a kind's part of the config, as parsed JSON.
type Section map[string]any

// With returns a copy with more keys. A nil value stands for a key that is left out.
func (s Section) With(more Section) Section {
	merged := maps.Clone(s)
	maps.Copy(merged, more)
	return merged
}

const (
	usualAnswerBytes = 64 << 10
	maxInFlight      = 8
)

func open(kind authority.Kind, section Section, maxAnswerBytes int) (authority.Authority, error) {
	config := kind.NewConfig()
	if err := settings.Decode(map[string]any(section), config); err != nil {
		return nil, err
	}
	noServices := func(string) (rest.Client, error) { return rest.Client{}, errors.New("no such service") }
	return config.Open(authority.Env{MaxAnswerBytes: maxAnswerBytes, MaxInFlight: maxInFlight, Service: noServices})
}

// A Client is an open authority, with checks on its answers.
type Client struct {
	authority.Authority
	t    *testing.T
	kind authority.Kind
}

// Open opens an authority, without a guard, until the test ends.
func Open(t *testing.T, kind authority.Kind, section Section) Client {
	t.Helper()
	return openWithin(t, kind, section, usualAnswerBytes)
}

func openWithin(t *testing.T, kind authority.Kind, section Section, maxAnswerBytes int) Client {
	t.Helper()
	opened, err := open(kind, section, maxAnswerBytes)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = opened.Close() })
	return Client{opened, t, kind}
}

// WantRefused checks that a section does not open, and that the error names the key and none of the secrets.
func WantRefused(t *testing.T, kind authority.Kind, section Section, key string, secrets ...string) {
	t.Helper()
	_, err := open(kind, section, usualAnswerBytes)
	if fault, ok := errors.AsType[*settings.Error](err); !ok || fault.Key != key {
		t.Errorf("opening %v: got %v, want a fault at %s", section, err, key)
		return
	}
	wantNoneOf(t, err.Error(), secrets...)
}

func (c Client) answer(id string) authority.Answer {
	c.t.Helper()
	answer, err := c.Lookup(c.t.Context(), id)
	if err != nil {
		c.t.Fatalf("looking up %.40q: %v", id, err)
	}
	return answer
}

// WantRecord checks the whole record, written as compact JSON with sorted keys.
func (c Client) WantRecord(id, want string) {
	c.t.Helper()
	if got, err := json.Marshal(c.answer(id).Record); err != nil || string(got) != want {
		c.t.Errorf("the record of %.40q (%v):\n got %s\nwant %s", id, err, got, want)
	}
}

// WantValue checks what a JSONPath maps to: a value written as Rego, or a cause such as no_subject, inactive or absent.
func (c Client) WantValue(id, path, want string) {
	c.t.Helper()
	if got := c.mapped(c.answer(id), path); got != want {
		c.t.Errorf("%s of %.40q is %s, want %s", path, id, got, want)
	}
}

func (c Client) mapped(answer authority.Answer, path string) string {
	attribute, err := mapping.ParseAttribute("tested", path, c.kind)
	if err != nil {
		return err.Error()
	}
	reading := (&mapping.Mapping{Attributes: []*mapping.Attribute{attribute}}).Read(answer, 0)[0]
	if reading.Value == nil {
		return reading.Cause.String()
	}
	return reading.Value.String()
}

// WantError checks that a lookup fails with the words, and that the failure is the authority's.
func (c Client) WantError(id, words string) error {
	c.t.Helper()
	return c.wantFailure(id, words, false)
}

// WantSubjectError checks that a lookup fails with the words, and that the failure concerns this subject only.
func (c Client) WantSubjectError(id, words string) {
	c.t.Helper()
	_ = c.wantFailure(id, words, true)
}

func (c Client) wantFailure(id, words string, ofSubject bool) error {
	c.t.Helper()
	answer, err := c.Lookup(c.t.Context(), id)
	if err == nil || !strings.Contains(err.Error(), words) || concernsSubject(err) != ofSubject {
		c.t.Fatalf("looking up %.40q: got %.80v and %T %v; want an error with %q (a SubjectError: %t)", id, answer.Record, err, err, words, ofSubject)
	}
	const shortestTellingID = 5
	if len(id) >= shortestTellingID {
		wantNoneOf(c.t, err.Error(), id)
	}
	return err
}

func concernsSubject(err error) bool {
	_, ok := errors.AsType[*authority.SubjectError](err)
	return ok
}

func wantNoneOf(t *testing.T, text string, secrets ...string) {
	t.Helper()
	for _, secret := range secrets {
		if at := strings.Index(text, secret); at >= 0 {
			t.Errorf("%.40q shows, after %q", secret, text[max(0, at-200):at])
		}
	}
}
