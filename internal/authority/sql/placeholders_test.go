package sql

import (
	"strings"
	"testing"
)

func TestOnlyPlaceholdersInCodeCount(t *testing.T) {
	for query, want := range map[string][2]int{
		"a = ? OR b = ?":                {2, 2},
		"'it''s ?' \"?\" `?` /* ? */ ?": {1, 1},
		"-- who?\n?":                    {1, 1},
		`'\' ? '`:                       {0, 1},
		"# ?\n[?] ?":                    {2, 2},
		"1--?":                          {1, 0},
		"'never closed ?":               {0, 0},
	} {
		if got := [2]int{mySQL.parameters(query), sqLite.parameters(query)}; got != want {
			t.Errorf("%q: MySQL and SQLite count %v, want %v", query, got, want)
		}
	}
}

func FuzzQuotedTextHoldsNoPlaceholder(f *testing.F) {
	f.Add(`it's ? \' /* -- `)
	f.Fuzz(func(t *testing.T, text string) {
		for dialect, escape := range map[*dialect]*strings.Replacer{
			&mySQL:  strings.NewReplacer(`\`, `\\`, `'`, `\'`),
			&sqLite: strings.NewReplacer(`'`, `''`),
		} {
			if dialect.parameters(text) > strings.Count(text, "?") || dialect.parameters("'"+escape.Replace(text)+"' = ?") != 1 {
				t.Error("miscounted")
			}
		}
	})
}
