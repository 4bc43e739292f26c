package policies

import (
	"context"
	"sync"
	"time"
)

// gate admits a few callers at a time, and fewer of any one user.
type gate struct {
	all     chan struct{}
	perUser int

	mu    sync.Mutex
	users map[string]*turnstile // only users who are inside or waiting
}

type turnstile struct {
	inside  chan struct{}
	callers int
}

func newGate(total, perUser int) *gate {
	return &gate{all: make(chan struct{}, total), perUser: perUser, users: map[string]*turnstile{}}
}

func (g *gate) enter(ctx context.Context, user string) (leave func(), err error) {
	g.mu.Lock()
	t := g.users[user]
	if t == nil {
		t = &turnstile{inside: make(chan struct{}, g.perUser)}
		g.users[user] = t
	}
	t.callers++
	g.mu.Unlock()
	forget := func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if t.callers--; t.callers == 0 {
			delete(g.users, user)
		}
	}

	select {
	case t.inside <- struct{}{}:
		select {
		case g.all <- struct{}{}:
			return func() { <-g.all; <-t.inside; forget() }, nil
		case <-ctx.Done():
			<-t.inside
		}
	case <-ctx.Done():
	}
	forget()
	return nil, ctx.Err()
}

const (
	slowMemory   = time.Minute
	maxSlowUsers = 10_000
)

// slowUsers remembers whose checks were slow, so that they delay a shared
// batch once and not every time. The zero value is ready.
type slowUsers struct {
	mu    sync.Mutex
	until map[string]time.Time
}

func (s *slowUsers) has(id *Identity) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return id != nil && len(s.until) > 0 && time.Now().Before(s.until[id.User()])
}

func (s *slowUsers) set(id *Identity, slow bool) {
	if id == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slow {
		delete(s.until, id.User())
		return
	}
	if s.until == nil || len(s.until) >= maxSlowUsers {
		s.until = map[string]time.Time{}
	}
	s.until[id.User()] = time.Now().Add(slowMemory)
}
