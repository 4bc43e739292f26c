package hub

import (
	"context"
	"strings"

	"pgrealtime/socket/internal/conn"
	"pgrealtime/worker"
)

// Memo is the work that the receivers of one row change share.
type Memo struct {
	Encodings conn.Encodings
	// Decoded is for a dialect that looks inside the event.
	Decoded any
}

// MemoOf returns the memo of a change. Call it only from Client.Change.
func MemoOf(change *worker.Change) *Memo {
	memo, _ := change.Shared.(*Memo)
	if memo == nil {
		memo = &Memo{}
		change.Shared = memo
	}
	return memo
}

// sink is a channel as the worker sees it.
type sink struct{ *Channel }

func stored(m *worker.Message) *Broadcast {
	return &Broadcast{Topic: m.Topic, Event: m.Event, Payload: []byte(m.Payload), Binary: m.Binary, ID: m.ID, Cursor: m.Cursor}
}

func (s sink) Message(m *worker.Message) {
	b, _ := m.Shared.(*Broadcast)
	if b == nil {
		b = stored(m)
		m.Shared = b
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	own := !s.self && s.idPrefix != "" && strings.HasPrefix(m.ID, s.idPrefix)
	if !s.closed && s.hears.broadcast && !own && !s.replay.covers(m.ID) {
		s.client.Broadcast(b)
		s.hub.metrics.broadcasts.Inc()
	}
}

func (s sink) Change(change *worker.Change, bindings []int, last bool) {
	if s.Do(func() { s.client.Change(change, bindings, last) }) {
		s.hub.metrics.changes.Inc()
	}
}

func (s sink) Cursor(cursor string) { s.Do(func() { s.client.Cursor(cursor) }) }

func (s sink) Problem(text string) { s.Do(func() { s.client.Problem(text) }) }

func (s sink) Gap(cause string) {
	s.End(Refuse(Gap, "there is a gap in this channel's events, because %s; read the current state from the database, and join again", cause))
}

func (s sink) Busy() bool { return s.client.Busy() }

func (s sink) Drained(ctx context.Context) { s.client.Drained(ctx) }

func (s sink) Reauthorize(ctx context.Context) error { return s.reauthorize(ctx) }
