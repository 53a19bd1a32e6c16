package history

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"strings"
	"unicode"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// A Key stands for an id in the cache and the stores.
type Key string

const (
	// longestPlainKey keeps long ids from making the cache's bound in subjects a poor bound in bytes.
	longestPlainKey = 128
	digestMark      = "\x00"
)

// KeyOf returns the id itself, or a digest of one that is secret or long.
func KeyOf(id string, secret bool) Key {
	if !secret && len(id) <= longestPlainKey && !strings.HasPrefix(id, digestMark) {
		return Key(id)
	}
	digest := sha256.Sum256([]byte(id))
	return KeyOfDigest(hex.EncodeToString(digest[:]))
}

// KeyOfDigest returns the key of a secret id from its SHA-256 digest, in hex.
func KeyOfDigest(digest string) Key { return Key(digestMark + strings.ToLower(digest)) }

// A Spelling is shared by all ids that an authority might treat as one. History keeps such ids apart, because another
// authority would not. A signal reaches them all, because marking too much only costs a refresh.
type Spelling uint64

// Everyone is the spelling by which a mark reaches all subjects.
const Everyone Spelling = 0

// SpellingOf ignores what LDAP's matching rules and SQL's collations may ignore: case, accents, width, spaces and
// invisible characters, and the leading zeros of a number. Stores keep its result, so it must not change.
func SpellingOf(id string) Spelling {
	folded := strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.In(r, unicode.Mn, unicode.Cf, unicode.Cc) {
			return -1
		}
		return r
	}, norm.NFKD.String(cases.Fold().String(norm.NFKD.String(id))))
	digest := sha256.Sum256([]byte(strings.TrimLeft(folded, "+0")))
	return max(Spelling(binary.BigEndian.Uint64(digest[:])), Everyone+1)
}
