package adopt

import (
	"errors"
	"io"
	"sync"
)

// pool has the connections of one kind. Each is open while anything uses it.
type pool[C io.Closer] struct {
	mu      sync.Mutex
	open    map[brokerKey]*shared[C]
	closed  bool
	closing sync.WaitGroup // those that their last user is closing
}

type shared[C io.Closer] struct {
	conn  C
	users int
}

// acquire calls open, which must not wait, if there is no connection yet. release may be
// called more than once.
func (p *pool[C]) acquire(key brokerKey, open func() (C, error)) (conn C, release func() error, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return conn, nil, errKitClosed
	}
	s := p.open[key]
	if s == nil {
		if conn, err = open(); err != nil {
			return conn, nil, err
		}
		if s = (&shared[C]{conn: conn}); p.open == nil {
			p.open = map[brokerKey]*shared[C]{}
		}
		p.open[key] = s
	}
	s.users++
	return s.conn, sync.OnceValue(func() error { return p.release(key, s) }), nil
}

func (p *pool[C]) release(key brokerKey, s *shared[C]) error {
	p.mu.Lock()
	if s.users--; s.users > 0 || p.closed {
		p.mu.Unlock()
		return nil
	}
	delete(p.open, key)
	p.closing.Add(1)
	p.mu.Unlock()
	defer p.closing.Done()
	return s.conn.Close()
}

func (p *pool[C]) all() (conns []C) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.open {
		conns = append(conns, s.conn)
	}
	return conns
}

func (p *pool[C]) isClosed() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.closed
}

// close ends them all, whoever still uses them.
func (p *pool[C]) close() (err error) {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	for _, conn := range p.all() {
		err = errors.Join(err, conn.Close())
	}
	p.closing.Wait()
	return err
}
