package worker

import "time"

// Topic names a channel. Public and private topics of one name are unrelated.
type Topic struct {
	Name    string
	Private bool
}

// Message is a broadcast from realtime.messages.
type Message struct {
	Topic   Topic
	ID      string
	Event   string
	Payload string // JSON, or any bytes if Binary
	Binary  bool
	Cursor  string // empty in a replay
	// Shared is free for sinks to keep encodings in. The sinks that receive one
	// Message value are called one after another.
	Shared any
}

// Change is a row change as some subscribers may see it.
type Change struct {
	Schema, Table string
	// Operation is what happened: INSERT, UPDATE or DELETE. Type is the same,
	// except that a row that left the subscriber's scope is a DELETE.
	Operation, Type string
	// Scope is "in" or "out" for a binding with a scope, and else empty.
	Scope     string
	Committed time.Time
	Cursor    string
	// Columns is a JSON array of {name, type}. Record and OldRecord are JSON
	// objects, or nil where there is none.
	Columns, Record, OldRecord []byte
	// WholeOld is set if OldRecord is the old version rather than its key.
	WholeOld bool
	Key      []string // the granted columns of the primary key
	Errors   []string
	Volatile string // JSON from realtime.set_volatile, or empty
	// Shared is as in Message.
	Shared any
}

// event is one entry of the history. It has a message, a change or a
// reauthorization, and never changes.
type event struct {
	at  position
	txn *transaction

	message *Message

	relation *relation
	tuples   string // the rest of the pgoutput message
	volatile string
	op       byte // 'I', 'U' or 'D'

	reauthorization *reauthorization
}

type transaction struct {
	xid       uint32
	committed time.Time // by the database's clock
	arrived   time.Time
}

// reauthorization is a call of realtime.reauthorize. Nil matches all.
type reauthorization struct{ topic, subject *string }

// eventOverhead approximates the memory of an event beside its texts.
const eventOverhead = 224

func (e *event) size() int {
	size := eventOverhead + len(e.tuples) + len(e.volatile)
	if m := e.message; m != nil {
		size += eventOverhead/2 + len(m.ID) + len(m.Topic.Name) + len(m.Event) + len(m.Payload)
	}
	return size
}
