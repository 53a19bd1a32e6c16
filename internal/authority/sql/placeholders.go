package sql

import "strings"

// A syntax says which parts of a query are not code.
type syntax struct {
	// enclosures maps what opens a string, quoted name or comment to what closes it.
	enclosures map[string]string
	// backslashes escape the next character of a string.
	backslashes bool
}

// count says how often a placeholder stands outside strings, quoted names and comments.
func (s syntax) count(query, placeholder string) int {
	count := 0
	for query != "" {
		if strings.HasPrefix(query, placeholder) {
			count++
		}
		query = s.skipOne(query)
	}
	return count
}

// skipOne drops a whole enclosure if one starts here, and otherwise one byte.
func (s syntax) skipOne(query string) string {
	for opening, closing := range s.enclosures {
		rest, opens := strings.CutPrefix(query, opening)
		if !opens {
			continue
		}
		escapes := s.backslashes && (opening == `'` || opening == `"`)
		for i := 0; i < len(rest); i++ {
			if escapes && rest[i] == '\\' {
				i++
			} else if after, closes := strings.CutPrefix(rest[i:], closing); closes {
				return after
			}
		}
		return ""
	}
	return query[1:]
}
