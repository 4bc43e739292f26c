package load

import (
	"fmt"
	"sync/atomic"
	"time"
)

// A Checker judges deliveries. A Crowd calls it under its own lock.
type Checker interface {
	// Record notes that a subscriber read message n at the given time, and
	// fails if it should not have.
	Record(subscriber, n int, at time.Time) error
	// Missing fails unless the first sent messages reached all their readers.
	Missing(sent int) error
}

// Ledger checks an ordered stream. Subscribers form groups of equal size, and
// message n is for those whose index equals n modulo the number of groups.
// Each must read exactly its own messages, once and in order.
type Ledger struct {
	groups, audience int
	next             []int
	readers          []int
	complete         int

	epoch     time.Time
	sentAt    []atomic.Int64
	latencies []float64
}

// NewLedger returns a ledger for messages numbered from 0 to below capacity.
func NewLedger(subscribers, groups, capacity int) *Ledger {
	l := &Ledger{
		groups:   groups,
		audience: subscribers / groups,
		next:     make([]int, subscribers),
		readers:  make([]int, capacity),
		epoch:    time.Now().Add(-time.Second),
		sentAt:   make([]atomic.Int64, capacity),
	}
	for i := range l.next {
		l.next[i] = i % groups
	}
	return l
}

// Time starts the clock for message n, so that each of its deliveries yields a
// latency. Unlike the other methods it is safe from any goroutine.
func (l *Ledger) Time(n int) { l.sentAt[n].Store(int64(time.Since(l.epoch))) }

// Record implements Checker.
func (l *Ledger) Record(subscriber, n int, at time.Time) error {
	if subscriber >= len(l.next) || n >= len(l.readers) {
		return fmt.Errorf("client %d got message %d, which was not meant for it", subscriber, n)
	}
	if want := l.next[subscriber]; n != want {
		return fmt.Errorf("subscriber %d got message %d where %d was due", subscriber, n, want)
	}
	l.next[subscriber] += l.groups
	if l.readers[n]++; l.readers[n] == l.audience {
		l.complete++
	}
	if sent := l.sentAt[n].Load(); sent != 0 {
		l.latencies = append(l.latencies, (at.Sub(l.epoch)-time.Duration(sent)).Seconds()*1000)
	}
	return nil
}

// Missing implements Checker.
func (l *Ledger) Missing(sent int) error {
	for subscriber, next := range l.next {
		if next < sent {
			return fmt.Errorf("subscriber %d never got message %d of %d", subscriber, next, sent)
		}
	}
	return nil
}

// Complete counts the messages that all their readers have.
func (l *Ledger) Complete() int { return l.complete }

// Latencies returns the milliseconds that each delivery of a timed message took.
func (l *Ledger) Latencies() []float64 { return l.latencies }

// Streams checks clients that each read several streams, such as topics or
// writers, with order only inside each. Message n belongs to stream n modulo
// the number of streams, and is for client n modulo the number of clients.
type Streams struct {
	*Ledger
	clients int
}

// NewStreams needs a number of streams that is a multiple of the clients.
func NewStreams(clients, streams, capacity int) Streams {
	return Streams{NewLedger(streams, streams, capacity), clients}
}

// Record implements Checker.
func (s Streams) Record(client, n int, at time.Time) error {
	if n%s.clients != client {
		return fmt.Errorf("client %d got message %d, which was not meant for it", client, n)
	}
	return s.Ledger.Record(n%s.groups, n, at)
}

// Roll checks a room where each member must see each member once, in any order.
type Roll struct {
	members, unseen int
	seen            []bool
}

// NewRoll returns the roll of a room in which nobody has seen anybody.
func NewRoll(members int) *Roll {
	return &Roll{members: members, unseen: members * members, seen: make([]bool, members*members)}
}

// Record implements Checker.
func (r *Roll) Record(subscriber, n int, _ time.Time) error {
	if n >= r.members {
		return fmt.Errorf("member %d saw member %d, who does not exist", subscriber, n)
	}
	if r.seen[subscriber*r.members+n] {
		return fmt.Errorf("member %d saw member %d twice", subscriber, n)
	}
	r.seen[subscriber*r.members+n] = true
	r.unseen--
	return nil
}

// Missing implements Checker.
func (r *Roll) Missing(sent int) error {
	for i, seen := range r.seen {
		if !seen && i%r.members < sent {
			return fmt.Errorf("member %d never saw member %d", i/r.members, i%r.members)
		}
	}
	return nil
}

// Full reports whether everybody has seen everybody.
func (r *Roll) Full() bool { return r.unseen == 0 }
