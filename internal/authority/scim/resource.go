package scim

import (
	"maps"
	"slices"
	"strings"
)

// An attribute is the one that ids are compared with.
type attribute struct {
	text, schema string
	path         []string
}

// holds confirms the service's match. It ignores case, since the service knows whether case counts.
func (a attribute) holds(resource map[string]any, id string) bool {
	// An extension's attributes stand under its URN, the core schema's at the top.
	if a.schema != "" && !strings.HasPrefix(strings.ToLower(a.schema), "urn:ietf:params:scim:schemas:core:") {
		return reaches(member(resource, a.schema), a.path, id)
	}
	return reaches(resource, a.path, id)
}

func reaches(node any, path []string, id string) bool {
	switch node := node.(type) {
	case []any:
		return slices.ContainsFunc(node, func(item any) bool { return reaches(item, path, id) })
	case map[string]any:
		if len(path) == 0 {
			path = []string{"value"} // "emails" stands for "emails.value"
		}
		return reaches(member(node, path[0]), path[1:], id)
	case string:
		return len(path) == 0 && strings.EqualFold(node, id)
	}
	return false
}

// member finds a name in any letter case (RFC 7643, section 2.1).
func member(object map[string]any, name string) any {
	if value, exact := object[name]; exact {
		return value
	}
	for key, value := range object {
		if strings.EqualFold(key, name) {
			return value
		}
	}
	return nil
}

// active holds when the attribute is unset or true. Some services send it as text.
func active(resource map[string]any) bool {
	switch flag := member(resource, "active").(type) {
	case nil:
		return true
	case bool:
		return flag
	case string:
		return strings.EqualFold(flag, "true")
	}
	return false
}

// dropPassword is for services that send it although they must not.
func dropPassword(resource map[string]any) {
	maps.DeleteFunc(resource, func(name string, _ any) bool { return strings.EqualFold(name, "password") })
}
