// Package config validates and defaults the plugin's section of an OPA config.
package config

import (
	"errors"
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/util"

	"github.com/stillgood-authz/stillgood/internal/clock"
	"github.com/stillgood-authz/stillgood/internal/decide"
	"github.com/stillgood-authz/stillgood/internal/refresh"
	"github.com/stillgood-authz/stillgood/internal/settings"
)

// Name is the plugin's key under plugins.
const Name = "stillgood"

// Config is the plugin's whole section.
type Config struct {
	// Authorities are in the order of their names.
	Authorities []*Authority
	Cache       Cache `key:"cache"`

	// unset names the first ${VAR} that was left as it stood.
	unset error
}

// Cache bounds the history.
type Cache struct {
	// MaxSubjects is for each authority.
	MaxSubjects int `key:"max_subjects"`
}

// Parse reads the section from JSON or YAML. It opens nothing, so it needs no secret and no network.
func Parse(raw []byte) (*Config, error) {
	var section any
	if err := util.Unmarshal(raw, &section); err != nil {
		return nil, At(errors.New("not valid YAML or JSON"))
	}
	c := &Config{Cache: Cache{MaxSubjects: 100_000}, unset: findUnset(section)}
	if err := c.decode(section); err != nil {
		return nil, At(err)
	}
	return c, nil
}

// At places an error under the plugin's section.
func At(err error) error { return settings.At("plugins."+Name, err) }

func (c *Config) decode(section any) error {
	if err := settings.Decode(section, c, "authorities"); err != nil {
		return err
	}
	if c.Cache.MaxSubjects == 0 {
		return settings.Errorf("cache.max_subjects", "want 1 or more")
	}
	keys, _ := settings.Names(section)
	authorities, err := settings.Names(keys["authorities"])
	if err != nil {
		return settings.At("authorities", err)
	}
	if len(authorities) == 0 {
		return settings.Errorf("authorities", "missing: name at least one")
	}
	for _, name := range slices.Sorted(maps.Keys(authorities)) {
		a, err := parseAuthority(name, authorities[name])
		if err != nil {
			return settings.At("authorities."+name, err)
		}
		c.Authorities = append(c.Authorities, a)
	}
	return nil
}

// Unset reports a ${VAR} whose variable is not set. OPA leaves it as text, which would be sent as the secret.
func (c *Config) Unset() error { return At(c.unset) }

// Names returns a decision point that knows the names alone: enough to compile views, not to decide.
func (c *Config) Names() *decide.Point {
	sources := make([]*refresh.Source, len(c.Authorities))
	for i, a := range c.Authorities {
		sources[i] = &refresh.Source{Name: a.Name, Attributes: a.AttributeNames()}
	}
	return decide.NewPoint(clock.New(), sources...)
}
