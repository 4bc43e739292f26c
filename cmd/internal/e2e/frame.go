package e2e

import (
	"encoding/json"
	"fmt"
	"testing"
)

// The versions of the Phoenix protocol.
const (
	V1 = "1.0.0"
	V2 = "2.0.0"
)

// Frame is a message from the server, in either protocol version.
//
// A binary broadcast reads like a text one: its Event is "broadcast", and its Payload has type,
// event, meta if there is any, and payload if that is JSON. Otherwise the payload is in Bytes.
type Frame struct {
	// JoinRef and Ref are JSON text, and empty if null or absent.
	JoinRef, Ref string
	Topic, Event string
	Payload      json.RawMessage
	Bytes        []byte
}

// Get returns the JSON at a path in the payload, such as "data.columns.0.name", or nil if there is
// none. The empty path is the whole payload.
func (f Frame) Get(path string) json.RawMessage { return lookup(f.Payload, path) }

// Text returns the string at a path, the JSON text of any other value, or "" for null or nothing.
func (f Frame) Text(path string) string {
	value := f.Get(path)
	var text string
	if json.Unmarshal(value, &text) != nil {
		return string(value)
	}
	return text
}

// Expect fails the test unless the JSON at the path equals want. It returns f, for chaining.
func (f Frame) Expect(t testing.TB, path string, want any) Frame {
	t.Helper()
	if got := f.Get(path); !Same(got, want) {
		t.Fatalf("%q is %s, want %s, in %s", path, clip(got), clip(encode(want)), f)
	}
	return f
}

// OK fails the test unless the frame's status is "ok". It returns f.
func (f Frame) OK(t testing.TB) Frame {
	t.Helper()
	return f.Expect(t, "status", `"ok"`)
}

func (f Frame) String() string {
	return fmt.Sprintf("%s on %q (join_ref %s, ref %s): %s", f.Event, f.Topic, f.JoinRef, f.Ref, clip(f.Payload))
}

func encodeText(version, joinRef, ref, topic, event string, payload any) []byte {
	quote := func(text string) []byte {
		quoted, _ := json.Marshal(text)
		return quoted
	}
	join := []byte("null")
	if joinRef != "" {
		join = quote(joinRef)
	}
	if payload == nil {
		payload = `{}`
	}
	layout := `[%s,%s,%s,%s,%s]`
	if version == V1 {
		layout = `{"join_ref":%s,"ref":%s,"topic":%s,"event":%s,"payload":%s}`
	}
	return fmt.Appendf(nil, layout, join, quote(ref), quote(topic), quote(event), encode(payload))
}

func decodeText(version string, text []byte) (Frame, error) {
	var wire struct {
		JoinRef json.RawMessage `json:"join_ref"`
		Ref     json.RawMessage `json:"ref"`
		Topic   string          `json:"topic"`
		Event   string          `json:"event"`
		Payload json.RawMessage `json:"payload"`
	}
	var into any = &wire
	parts := []any{&wire.JoinRef, &wire.Ref, &wire.Topic, &wire.Event, &wire.Payload}
	if version == V2 {
		into = &parts
	}
	if err := json.Unmarshal(text, into); err != nil || len(parts) != 5 || wire.Event == "" {
		return Frame{}, fmt.Errorf("the server sent a text frame that is not protocol %s: %s", version, clip(text))
	}
	ref := func(value json.RawMessage) string {
		if string(value) == "null" {
			return ""
		}
		return string(value)
	}
	return Frame{JoinRef: ref(wire.JoinRef), Ref: ref(wire.Ref), Topic: wire.Topic, Event: wire.Event, Payload: wire.Payload}, nil
}

// BinaryPush is a broadcast to push in a binary frame.
type BinaryPush struct {
	Event    string
	Metadata string // JSON text, or empty.
	JSON     bool   // Marks Payload as JSON.
	Payload  []byte
}

const (
	kindPush      = 3
	kindBroadcast = 4
	encodingBytes = 0
	encodingJSON  = 1
)

func encodeBinary(joinRef, ref, topic string, push BinaryPush) []byte {
	fields := []string{joinRef, ref, topic, push.Event, push.Metadata}
	frame := []byte{kindPush}
	for _, field := range fields {
		frame = append(frame, byte(len(field))) //nolint:gosec // A longer field makes a malformed frame, which a test may want.
	}
	if push.JSON {
		frame = append(frame, encodingJSON)
	} else {
		frame = append(frame, encodingBytes)
	}
	for _, field := range fields {
		frame = append(frame, field...)
	}
	return append(frame, push.Payload...)
}

func decodeBinary(version string, data []byte) (Frame, error) {
	const header = 5
	if version != V2 || len(data) < header || data[0] != kindBroadcast || data[4] > encodingJSON ||
		len(data) < header+int(data[1])+int(data[2])+int(data[3]) {
		return Frame{}, fmt.Errorf("the server sent a binary frame that is not protocol %s: %q", version, clip(data))
	}
	rest := data[header:]
	take := func(size byte) []byte {
		field := rest[:size]
		rest = rest[size:]
		return field
	}
	frame := Frame{Topic: string(take(data[1])), Event: "broadcast"}
	payload := JSON{"type": "broadcast", "event": string(take(data[2]))}
	if meta := take(data[3]); len(meta) > 0 {
		payload["meta"] = json.RawMessage(meta)
	}
	if data[4] == encodingJSON {
		payload["payload"] = json.RawMessage(rest)
	} else {
		frame.Bytes = rest
	}
	var err error
	if frame.Payload, err = json.Marshal(payload); err != nil {
		return Frame{}, fmt.Errorf("the server sent a binary frame with bad JSON: %w", err)
	}
	return frame, nil
}
