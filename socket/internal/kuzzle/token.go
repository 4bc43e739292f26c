package kuzzle

import (
	"cmp"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/hub"
)

// rechecksAtOnce is how many rooms of a connection wait for the judge together.
const rechecksAtOnce = 64

// tie binds a connection to the latest valid token that it has sent. The rooms
// that were subscribed with a token follow it, and all rooms end when it expires.
type tie struct {
	// current is nil before the first token and after an expiry. Only holders of
	// mu change it.
	current atomic.Pointer[credential]

	// mu is held until a change has reached every room. It comes before the hub's locks.
	mu     sync.Mutex
	serial uint64 // of the latest request with a token
	expiry *time.Timer
}

type credential struct {
	token    string
	identity *policies.Identity
}

func signedIn(id *policies.Identity) bool { return id.Role != "anon" }

// kuid is the user's id as Kuzzle gives it.
func kuid(id *policies.Identity) string {
	if !signedIn(id) {
		return "-1"
	}
	return cmp.Or(id.Subject, id.Role)
}

func (s *session) verify(token string) (*policies.Identity, error) {
	if token == "" {
		return s.anonymous, nil
	}
	if c := s.tie.current.Load(); c != nil && c.token == token && !c.identity.Expired() {
		return c.identity, nil
	}
	return s.hub.Verifier.Verify(s.ctx, token, s.headers)
}

// authenticate returns the identity of a request. By then, a new token has taken
// effect in the connection's rooms.
func (s *session) authenticate(r *request) (*policies.Identity, *failure) {
	id, err := s.verify(r.jwt)
	if err != nil {
		return nil, &failure{invalidToken, hub.Unverified(err)}
	}
	if r.jwt == "" {
		return id, nil
	}
	t := &s.tie
	t.mu.Lock()
	defer t.mu.Unlock()
	if r.serial < t.serial { // a later request has overtaken this one
		return id, nil
	}
	t.serial = r.serial
	if c := t.current.Load(); c != nil && c.token == r.jwt {
		return c.identity, nil
	} else if c != nil && c.identity.Expired() { // its timer is late, and rooms may have ended already
		s.expire()
	}
	c := &credential{r.jwt, id}
	t.current.Store(c)
	if t.stopTimer(); !id.Expires.IsZero() {
		t.expiry = time.AfterFunc(time.Until(id.Expires), func() {
			t.mu.Lock()
			defer t.mu.Unlock()
			if t.current.Load() == c {
				s.expire()
			}
		})
	}
	var rechecks errgroup.Group
	rechecks.SetLimit(rechecksAtOnce)
	for _, room := range s.inbox.Channels() {
		if room.signed {
			s.inbox.Pace()
			rechecks.Go(func() error { room.become(id); return nil })
		}
	}
	_ = rechecks.Wait() // a room that fails tells the client itself
	return id, nil
}

func (t *tie) stopTimer() {
	if t.expiry != nil {
		t.expiry.Stop()
	}
}

// settle gives a room the identity of the subscribe request that it has just
// served, or the token that has replaced that one meanwhile.
func (s *session) settle(r *room, id *policies.Identity) {
	s.tie.mu.Lock()
	defer s.tie.mu.Unlock()
	r.signed = id != s.anonymous
	switch c := s.tie.current.Load(); {
	case !r.signed:
		r.become(id)
	case c != nil:
		r.become(c.identity)
	default: // it has expired meanwhile
		r.leave()
	}
}

// expire ends every room. The caller holds tie.mu.
func (s *session) expire() {
	s.tie.current.Store(nil)
	for _, r := range s.inbox.Channels() {
		r.leave()
	}
	s.hub.Note(s.log, "token expired", "", hub.Unverified(policies.ErrExpired))
	s.conn.Send(newFrame(0).text("type", "TokenExpired").text("room", "kuzzle:notification:server").number("status", http.StatusOK).
		text("message", "Authentication Token Expired").text("info", "every subscription of this connection has ended; subscribe again with a new token").
		text("node", s.node).frame())
}

func (s *session) untie() {
	s.tie.mu.Lock()
	defer s.tie.mu.Unlock()
	s.tie.current.Store(nil)
	s.tie.stopTimer()
}
