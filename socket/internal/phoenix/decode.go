package phoenix

import (
	"bytes"
	"errors"
	"fmt"
	"unicode/utf8"

	"pgrealtime/socket/internal/rawjson"
)

// version is a version of the protocol.
type version uint8

const (
	v1 version = 1 + iota
	v2
)

// The first byte of a binary frame, and the encodings of its payload.
const (
	kindPush      = 3
	kindBroadcast = 4

	encodingBytes = 0
	encodingJSON  = 1
)

const maxRefBytes = 255

// message is a frame from a client. Its slices point into the frame.
type message struct {
	joinRef, ref []byte // JSON, or nil
	topic, event string
	payload      []byte // JSON, or nil

	// A binary push is a broadcast whose payload is the user's own.
	packed    bool
	userEvent string
	metadata  []byte // a JSON object, or nil
	binary    bool   // payload is not JSON
}

// detached returns a copy that outlives the frame.
func (m *message) detached() *message {
	c := *m
	c.joinRef, c.ref, c.payload, c.metadata = bytes.Clone(m.joinRef), bytes.Clone(m.ref), bytes.Clone(m.payload), bytes.Clone(m.metadata)
	return &c
}

// decodeText reads a text frame. After an error, m has what could be read.
func (m *message) decodeText(v version, data []byte, maxDepth int) error {
	// The frame and its payload are two levels around the user's JSON.
	data, err := rawjson.Check(data, maxDepth, 2)
	if err != nil {
		return err
	}
	var joinRef, ref, topic, event []byte
	switch {
	case v == v1 && rawjson.IsObject(data):
		fields := map[string]*[]byte{"join_ref": &joinRef, "ref": &ref, "topic": &topic, "event": &event, "payload": &m.payload}
		for key, value := range rawjson.Members(data) {
			if field := fields[key]; field != nil {
				*field = value
			}
		}
	case v == v1:
		return errors.New("a 1.0.0 frame is an object with topic, event, payload and ref; for arrays, connect with vsn=2.0.0")
	case rawjson.IsArray(data):
		fields, count := [...]*[]byte{&joinRef, &ref, &topic, &event, &m.payload}, 0
		for value := range rawjson.Elements(data) {
			if count++; count <= len(fields) {
				*fields[count-1] = value
			}
		}
		if count != len(fields) {
			err = fmt.Errorf("a 2.0.0 frame is the array [join_ref, ref, topic, event, payload], but this one has %d elements", count)
		}
	default:
		return errors.New("a 2.0.0 frame is the array [join_ref, ref, topic, event, payload]; for objects, connect with vsn=1.0.0")
	}

	for _, r := range [...][]byte{joinRef, ref} {
		if len(r) > maxRefBytes || rawjson.IsObject(r) || rawjson.IsArray(r) {
			return fmt.Errorf("ref and join_ref must be strings or numbers of up to %d bytes, or null", maxRefBytes)
		}
	}
	m.joinRef, m.ref = joinRef, ref
	var hasTopic, hasEvent bool
	m.topic, hasTopic = rawjson.String(topic)
	m.event, hasEvent = rawjson.String(event)
	if err == nil && (!hasTopic || !hasEvent) {
		err = errors.New("topic and event must be strings")
	}
	return err
}

// decodeBinary reads a binary push: seven bytes of kind, five lengths and the
// encoding, then join_ref, ref, topic, event, metadata and the payload.
func (m *message) decodeBinary(v version, data []byte, maxDepth int) error {
	const headerBytes = 7
	switch {
	case v != v2:
		return errors.New("binary frames need vsn=2.0.0")
	case len(data) < headerBytes || data[0] != kindPush:
		return fmt.Errorf("a binary frame must be a broadcast push: kind %d, with a header of %d bytes", kindPush, headerBytes)
	}
	var fields [5][]byte
	rest := data[headerBytes:]
	for i := range fields {
		size := int(data[1+i])
		if size > len(rest) {
			return errors.New("the binary frame is shorter than the lengths in its header")
		}
		if fields[i], rest = rest[:size], rest[size:]; !utf8.Valid(fields[i]) {
			return errors.New("the refs, topic, event and metadata of a binary frame must be UTF-8")
		}
	}
	if len(fields[0]) > 0 {
		m.joinRef = rawjson.AppendString(nil, string(fields[0]))
	}
	if len(fields[1]) > 0 {
		m.ref = rawjson.AppendString(nil, string(fields[1]))
	}
	m.topic, m.event, m.packed, m.userEvent = string(fields[2]), "broadcast", true, string(fields[3])

	var err error
	if len(fields[4]) > 0 {
		if m.metadata, err = rawjson.Check(fields[4], maxDepth, 2); err != nil || !rawjson.IsObject(m.metadata) {
			return errors.New("the metadata of a binary frame must be a JSON object")
		}
	}
	switch data[headerBytes-1] {
	case encodingBytes:
		m.payload, m.binary = rest, true
	case encodingJSON:
		if m.payload, err = rawjson.Check(rest, maxDepth, 0); err != nil {
			return fmt.Errorf("the payload is marked as JSON, but %w", err)
		}
	default:
		return errors.New("the payload's encoding must be 0 for bytes or 1 for JSON")
	}
	return nil
}
