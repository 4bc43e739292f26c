package kuzzle

import (
	"bytes"
	"strings"
	"sync"

	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/kuzzle/koncorde"
	"pgrealtime/socket/internal/rawjson"
	"pgrealtime/worker"
)

// event is a row change or a message, as all who may see the same of it share
// it. It owns its bytes and is safe for concurrent use.
type event struct {
	controller, action, name, protocol string
	requestID                          *string
	timestamp                          int64
	volatile                           []byte
	// before and after are nil where there is none that the reader may see.
	before, after *version
	// updatedFields is set if both are there.
	updatedFields func() []byte
	size          int

	mu        sync.Mutex
	encodings conn.Encodings
}

// version is one state of a document.
type version struct {
	id     *string
	source []byte
	// unknown names the fields that source omits.
	unknown []string

	once     sync.Once
	document *koncorde.Document
}

// notices are the versions that a room is told have left and entered its scope.
type notices struct{ out, in *version }

// judge applies a filter. A version that may match counts as one that does: a
// client can discard a notification, but cannot know of one that it missed.
func (e *event) judge(filter *koncorde.Filter, budget *koncorde.Budget) (n notices) {
	if e.after.matches(filter, budget) {
		n.in = e.after
	}
	// Under a new key it is another document.
	same := e.after != nil && e.before != nil && (e.after.id == nil || e.before.id == nil || *e.after.id == *e.before.id)
	if (n.in == nil || !same) && e.before.matches(filter, budget) {
		if n.out = e.before; same {
			n.out = e.after
		}
	}
	return n
}

func (v *version) matches(filter *koncorde.Filter, budget *koncorde.Budget) bool {
	if v == nil || filter.Everything() {
		return v != nil
	}
	v.once.Do(func() { v.document = koncorde.NewDocument(v.source, v.id, v.unknown) })
	return filter.Match(v.document, budget) != koncorde.No
}

func (e *event) frame(format conn.Format, encode func() *conn.Frame) *conn.Frame {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.encodings.Frame(format, encode)
}

// encode completes a notification.
func (e *event) encode(o object, scope direction, v *version) *conn.Frame {
	o = o.text("controller", e.controller).text("action", e.action).text("event", e.name).text("scope", string(scope)).text("state", "done").
		text("protocol", e.protocol).number("timestamp", e.timestamp).optional("requestId", e.requestID).raw("volatile", e.volatile)
	if len(v.unknown) > 0 {
		o = o.raw("partial", []byte("true"))
	}
	o = o.key("result").open().optional("_id", v.id).raw("_source", v.source)
	if e.updatedFields != nil {
		o = o.raw("_updatedFields", e.updatedFields())
	}
	return object(o.close()).frame()
}

func changeEvent(c *worker.Change) *event {
	e := &event{
		controller: "document", action: strings.ToLower(c.Operation), name: "write", protocol: "postgres", requestID: new(c.Cursor),
		timestamp: c.Committed.UnixMilli(), volatile: []byte(c.Volatile), size: len(c.Record) + len(c.OldRecord) + len(c.Volatile),
	}
	switch c.Operation {
	case "INSERT":
		e.action = "create"
	case "DELETE":
		e.name = "delete"
	}
	if c.Record != nil {
		e.after = rowVersion(c, c.Record)
	}
	if c.WholeOld || c.Operation == "DELETE" {
		e.before = rowVersion(c, c.OldRecord)
	}
	if e.before != nil && e.after != nil {
		e.updatedFields = sync.OnceValue(func() []byte { return differences(e.before.source, e.after.source) })
	}
	return e
}

func columnValues(record []byte) map[string][]byte {
	values := map[string][]byte{}
	for name, value := range rawjson.Members(record) {
		values[name] = value
	}
	return values
}

func rowVersion(c *worker.Change, record []byte) *version {
	values := columnValues(record)
	v := &version{id: documentID(c.Key, values), source: record}
	for column := range rawjson.Elements(c.Columns) {
		if name, _ := rawjson.String(rawjson.Member(column, "name")); values[name] == nil {
			v.unknown = append(v.unknown, name)
		}
	}
	if v.id == nil && len(c.Key) > 0 {
		v.unknown = append(v.unknown, "_id")
	}
	return v
}

// documentID returns a key as text, a composite key as a JSON array, or nil.
func documentID(key []string, values map[string][]byte) *string {
	parts := make([][]byte, len(key))
	for i, name := range key {
		if parts[i] = values[name]; parts[i] == nil {
			return nil
		}
	}
	switch len(parts) {
	case 0:
		return nil
	case 1:
		if text, ok := rawjson.String(parts[0]); ok {
			return &text
		}
		return new(string(parts[0]))
	}
	return new("[" + string(bytes.Join(parts, []byte(","))) + "]")
}

// differences returns a JSON array of the columns that an update has changed.
func differences(before, after []byte) []byte {
	old, names := columnValues(before), []byte{'['}
	for name, value := range rawjson.Members(after) {
		if !bytes.Equal(old[name], value) {
			if len(names) > 1 {
				names = append(names, ',')
			}
			names = rawjson.AppendString(names, name)
		}
	}
	return append(names, ']')
}
