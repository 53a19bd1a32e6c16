package ldap

import (
	"sync"
	"time"
)

// maxIdle is shorter than the time after which firewalls commonly drop a quiet connection without a word.
const maxIdle = time.Minute

// A pool keeps bound connections between lookups.
type pool struct {
	server *server
	size   int

	mu     sync.Mutex
	idle   []*connection
	closed bool
}

// take returns the connection used last, or nil if none is fit for use.
func (p *pool) take() *connection {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 0 && time.Since(p.idle[0].idleSince) > maxIdle {
		p.idle[0].close()
		p.idle = p.idle[1:]
	}
	if len(p.idle) == 0 {
		return nil
	}
	last := p.idle[len(p.idle)-1]
	p.idle = p.idle[:len(p.idle)-1]
	return last
}

func (p *pool) put(c *connection) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.idle) >= p.size {
		c.close()
		return
	}
	c.idleSince = time.Now()
	p.idle = append(p.idle, c)
}

func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.idle {
		c.close()
	}
	p.idle, p.closed = nil, true
}
