package phoenix

import (
	"encoding/json"
	"strconv"

	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/rawjson"
	"pgrealtime/worker"
)

// address is where a frame goes: a topic as one client spells it.
type address struct {
	version version
	topic   string
}

func (a address) format(variant uint64) conn.Format {
	return conn.Format{Dialect: uint8(a.version), Variant: variant, Name: a.topic}
}

func appendRef(dst, ref []byte) []byte {
	if len(ref) == 0 {
		return append(dst, "null"...)
	}
	return append(dst, ref...)
}

// begin starts a text frame, up to its payload of about size bytes.
func (a address) begin(joinRef, ref []byte, event string, size int) []byte {
	b := conn.Buffer(size + len(joinRef) + len(ref) + len(a.topic) + len(event) + 72)
	labels := [...]string{`[`, `,`, `,`, `,"`, `",`}
	if a.version == v1 {
		labels = [...]string{`{"join_ref":`, `,"ref":`, `,"topic":`, `,"event":"`, `","payload":`}
	}
	b = appendRef(append(b, labels[0]...), joinRef)
	b = appendRef(append(b, labels[1]...), ref)
	b = rawjson.AppendString(append(b, labels[2]...), a.topic)
	return append(append(append(b, labels[3]...), event...), labels[4]...)
}

func (a address) end(b []byte) *conn.Frame {
	if a.version == v1 {
		return conn.Text(append(b, '}'))
	}
	return conn.Text(append(b, ']'))
}

func (a address) frame(joinRef, ref []byte, event string, payload []byte) *conn.Frame {
	return a.end(append(a.begin(joinRef, ref, event, len(payload)), payload...))
}

// object returns a JSON object of strings, from keys and values in turn.
func object(pairs ...string) []byte {
	b := append(make([]byte, 0, 128), '{')
	for i, text := range pairs {
		if i > 0 {
			b = append(b, ",:"[i%2])
		}
		b = rawjson.AppendString(b, text)
	}
	return append(b, '}')
}

func (a address) reply(m *message, status string, response []byte) *conn.Frame {
	b := append(a.begin(m.joinRef, m.ref, "phx_reply", len(response)+32), `{"status":"`...)
	b = append(append(append(b, status...), `","response":`...), response...)
	return a.end(append(b, '}'))
}

// broadcast returns nil where the version cannot carry the payload.
func (a address) broadcast(b *hub.Broadcast) *conn.Frame {
	var meta []byte
	if b.Replayed {
		meta = append(rawjson.AppendString([]byte(`{"id":`), b.ID), `,"replayed":true}`...)
	} else if b.ID != "" {
		meta = object("id", b.ID, "cursor", b.Cursor)
	}
	fits := a.version == v2 && len(a.topic) <= hub.MaxNameBytes && len(b.Event) <= hub.MaxNameBytes
	switch {
	case fits && (b.Binary || b.Packed):
		encoding := byte(encodingJSON)
		if b.Binary {
			encoding = encodingBytes
		}
		out := conn.Buffer(5 + len(a.topic) + len(b.Event) + len(meta) + len(b.Payload))
		out = append(out, kindBroadcast, byte(len(a.topic)), byte(len(b.Event)), byte(len(meta)), encoding) //nolint:gosec // each is under 256
		return conn.Binary(append(append(append(append(out, a.topic...), b.Event...), meta...), b.Payload...))
	case b.Binary:
		return nil
	case b.Envelope != nil:
		return a.frame(nil, nil, "broadcast", b.Envelope)
	}
	out := a.begin(nil, nil, "broadcast", len(b.Event)+len(b.Payload)+len(meta)+56)
	out = rawjson.AppendString(append(out, `{"type":"broadcast","event":`...), b.Event)
	out = append(append(out, `,"payload":`...), b.Payload...)
	if meta != nil {
		out = append(append(out, `,"meta":`...), meta...)
	}
	return a.end(append(out, '}'))
}

// change returns the frame of a row change. A binding's id is its index plus one.
func (a address) change(c *worker.Change, bindings []int, last bool) *conn.Frame {
	record, old := c.Record, c.OldRecord
	if record == nil {
		record = []byte("{}")
	}
	if old == nil {
		old = []byte("{}")
	}
	size := len(record) + len(old)
	if a.version == v1 {
		size = 2*size + 40
	}
	b := append(a.begin(nil, nil, "postgres_changes", size+len(c.Columns)+len(c.Schema)+len(c.Table)+224), `{"ids":[`...)
	for i, index := range bindings {
		if i > 0 {
			b = append(b, ',')
		}
		b = strconv.AppendInt(b, int64(index+1), 10)
	}
	b = append(b, ']')
	if last {
		b = append(append(append(b, `,"cursor":"`...), c.Cursor...), '"')
	}
	b = rawjson.AppendString(append(b, `,"data":{"schema":`...), c.Schema)
	b = rawjson.AppendString(append(b, `,"table":`...), c.Table)
	b = c.Committed.UTC().AppendFormat(append(b, `,"commit_timestamp":"`...), "2006-01-02T15:04:05.000Z")
	b = append(append(append(b, `","type":"`...), c.Type...), `","columns":`...)
	b = append(append(append(b, c.Columns...), `,"record":`...), record...)
	b = append(append(b, `,"old_record":`...), old...)
	if a.version == v1 {
		b = append(append(append(b, `,"eventType":"`...), c.Type...), `","new":`...)
		b = append(append(append(b, record...), `,"old":`...), old...)
	}
	if c.Scope != "" {
		b = append(append(append(b, `,"scope":"`...), c.Scope...), '"')
	}
	errors := []byte("null")
	if c.Errors != nil {
		errors, _ = json.Marshal(c.Errors) // strings always encode
	}
	return a.end(append(append(append(b, `,"errors":`...), errors...), "}}"...))
}

func (a address) presence(d *hub.Diff) *conn.Frame {
	if d.State {
		return a.end(appendMembers(a.begin(nil, nil, "presence_state", 96*len(d.Joins)), d.Joins, nil))
	}
	b := a.begin(nil, nil, "presence_diff", 128*(len(d.Joins)+len(d.Leaves)))
	b = appendMembers(append(b, `{"joins":`...), d.Joins, d.Replaces)
	b = appendMembers(append(b, `,"leaves":`...), d.Leaves, nil)
	return a.end(append(b, '}'))
}

// appendMembers appends {key: {metas: [...]}} for members that are sorted by key.
func appendMembers(b []byte, members []*hub.Member, replaces map[*hub.Member]*hub.Member) []byte {
	b = append(b, '{')
	for i, m := range members {
		if i > 0 {
			b = append(b, ',')
		}
		if i == 0 || members[i-1].Key != m.Key {
			b = append(rawjson.AppendString(b, m.Key), `:{"metas":[`...)
		}
		b = rawjson.AppendString(append(b, `{"phx_ref":`...), m.Ref)
		if old := replaces[m]; old != nil {
			b = rawjson.AppendString(append(b, `,"phx_ref_prev":`...), old.Ref)
		}
		if len(m.Payload) > len("{}") {
			b = append(b, ',')
		}
		b = append(b, m.Payload[1:]...)
		if i+1 == len(members) || members[i+1].Key != m.Key {
			b = append(b, "]}"...)
		}
	}
	return append(b, '}')
}
