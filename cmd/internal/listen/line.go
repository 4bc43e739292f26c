package listen

import (
	"cmp"
	"encoding/json"
	"errors"
)

// The binary frame that carries a broadcast: its type, the sizes of topic, event
// and metadata, the payload's encoding, and then those four parts.
const (
	binaryBroadcast  = 4
	binaryHeaderSize = 5
	jsonEncoding     = 1
)

// line is one event as it is printed. Payloads pass through undecoded, so numbers stay exact.
type line struct {
	Type    string          `json:"type"`
	Topic   string          `json:"topic"`
	Event   any             `json:"event"` // a string, unless a client sent something else
	Payload json.RawMessage `json:"payload,omitempty"`
	Bytes   []byte          `json:"payload_base64,omitzero"`
	Cursor  string          `json:"cursor,omitempty"`
}

func (s *subscription) print(l line) error {
	l.Topic = s.topic()
	encoder := json.NewEncoder(s.Events)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(l); err != nil {
		return final("print an event: %w", err)
	}
	s.cursor = cmp.Or(l.Cursor, s.cursor)
	return nil
}

// printBroadcast looks keys up exactly. A sender chooses all of them but "meta",
// and a struct would take a sender's "Meta" for the server's.
func (s *subscription) printBroadcast(payload []byte) error {
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(payload, &fields); err != nil {
		return malformed(err)
	}
	l := line{Type: "broadcast", Event: fields["event"], Payload: fields["payload"]}
	if l.Payload == nil {
		l.Payload = payload
	}
	return s.printWithMeta(l, fields["meta"])
}

func (s *subscription) receiveBinary(frame []byte) error {
	if len(frame) < binaryHeaderSize || frame[0] != binaryBroadcast {
		return malformed(errors.New("a binary frame is no broadcast"))
	}
	eventAt := binaryHeaderSize + int(frame[1])
	metaAt := eventAt + int(frame[2])
	payloadAt := metaAt + int(frame[3])
	if len(frame) < payloadAt {
		return malformed(errors.New("a binary frame is shorter than its header says"))
	}
	l := line{Type: "broadcast", Event: string(frame[eventAt:metaAt])}
	if frame[4] == jsonEncoding {
		l.Payload = frame[payloadAt:]
	} else {
		l.Bytes = frame[payloadAt:]
	}
	return s.printWithMeta(l, frame[metaAt:payloadAt])
}

func (s *subscription) printWithMeta(l line, encoded []byte) error {
	var meta struct{ Cursor string }
	if len(encoded) > 0 {
		if err := json.Unmarshal(encoded, &meta); err != nil {
			return malformed(err)
		}
	}
	l.Cursor = meta.Cursor
	return s.print(l)
}

func (s *subscription) printChange(payload []byte) error {
	var change struct {
		Cursor string
		Data   json.RawMessage
	}
	var data struct{ Type string }
	if err := json.Unmarshal(payload, &change); err != nil {
		return malformed(err)
	}
	if err := json.Unmarshal(change.Data, &data); err != nil {
		return malformed(err)
	}
	return s.print(line{Type: "postgres_changes", Event: data.Type, Payload: change.Data, Cursor: change.Cursor})
}
