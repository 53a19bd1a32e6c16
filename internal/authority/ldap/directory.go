package ldap

import (
	"context"
	"errors"
	"slices"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/stillgood-authz/stillgood/internal/authority"
)

// framingBytes is read on top of max_answer_bytes, for the envelopes of TLS and LDAP.
const framingBytes = 4 << 10

type directory struct {
	pool            *pool
	base, filter    string
	fetch           []string
	ignoreReferrals bool
	limit           int
}

// A searchFunc runs one search. Its errors have been through describe.
type searchFunc func(*goldap.SearchRequest) (*goldap.SearchResult, error)

func (d *directory) Lookup(ctx context.Context, id string) (authority.Answer, error) {
	answer, err := d.lookup(ctx, id)
	if err != nil && ctx.Err() != nil {
		err = authority.ConnectionError(ctx.Err())
	}
	return answer, err
}

func (d *directory) lookup(ctx context.Context, id string) (authority.Answer, error) {
	if pooled := d.pool.take(); pooled != nil {
		// A pooled connection may have died with a server that is back by now.
		if answer, err := d.lookupOn(ctx, pooled, id); !errors.Is(err, errBroken) {
			return answer, err
		}
	}
	fresh, err := d.pool.server.connect(ctx)
	if err != nil {
		return authority.Answer{}, err
	}
	return d.lookupOn(ctx, fresh, id)
}

// lookupOn uses the connection, and then pools or closes it.
func (d *directory) lookupOn(ctx context.Context, c *connection, id string) (authority.Answer, error) {
	c.socket.allowance.Store(int64(d.limit) + framingBytes)
	stop := c.socket.closeWhenDone(ctx)
	answer, err := d.find(id, func(request *goldap.SearchRequest) (*goldap.SearchResult, error) {
		result, err := c.Search(request)
		if err != nil {
			return nil, describe(err)
		}
		return result, nil
	})
	if c.socket.overdrawn() {
		answer, err = authority.Answer{}, authority.TooLarge(d.limit)
	}
	if stillOpen := stop(); stillOpen && err == nil {
		d.pool.put(c)
	} else {
		c.close()
	}
	return answer, err
}

func (d *directory) find(id string, search searchFunc) (authority.Answer, error) {
	result, err := search(&goldap.SearchRequest{
		BaseDN: d.base, Scope: goldap.ScopeWholeSubtree, Filter: filterFor(d.filter, id), Attributes: d.fetch,
		SizeLimit: 2, // enough to tell one from many
	})
	switch {
	case err != nil:
		return authority.Answer{}, err
	case len(result.Entries) > 1:
		return authority.Answer{}, errAmbiguous
	case len(result.Entries) == 1:
		entry := result.Entries[0]
		if err := completeRanges(entry, search); err != nil {
			return authority.Answer{}, err
		}
		return answerFrom(entry), nil
	case !d.ignoreReferrals && slices.ContainsFunc(result.Referrals, mayHoldSubjects):
		return authority.Answer{}, authority.SubjectErrorf(
			"no entry here, but part of base_dn is a referral to another server: narrow base_dn, or set ignore_referrals: true")
	}
	return authority.Answer{}, nil
}

func (d *directory) Close() error {
	d.pool.close()
	return nil
}
