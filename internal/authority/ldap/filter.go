package ldap

import (
	"errors"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"
)

func checkFilter(filter string) error {
	parts := strings.Split(filter, "{id}")
	if _, err := goldap.CompileFilter(filterFor(filter, "x")); err != nil || len(parts) == 1 {
		return errors.New("want a filter in parentheses that holds {id}, such as (uid={id})")
	}
	before := ""
	for _, part := range parts[:len(parts)-1] {
		before += part
		if item := before[strings.LastIndex(before, "(")+1:]; !strings.Contains(item, "=") {
			return errors.New("{id} may only stand after the =, where escaping keeps it a value")
		}
	}
	return nil
}

func filterFor(filter, id string) string {
	return strings.ReplaceAll(filter, "{id}", goldap.EscapeFilter(id))
}
