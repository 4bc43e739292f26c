package cluster

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"pgrealtime/socket/internal/hub"
	"pgrealtime/worker"
)

// formatVersion is the first byte of every NATS message.
//
// A node drops, counts and logs a message of any other version. Within a version
// it ignores kinds and flags that it does not know, and bytes after a body's last
// field. So a release may add those, and must raise the version for all else.
const formatVersion = 1

var (
	errVersion   = errors.New("unknown format version")
	errMalformed = errors.New("malformed message")
)

// nodeID is random, and lasts as long as the process.
type nodeID uint64

func (id nodeID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// digest stands for a topic or a room, so that no user's text is in a subject.
type digest [16]byte

func digestOf(topic worker.Topic, room string) digest {
	sum := sha256.Sum256(appendField(appendField([]byte{bit(topic.Private, flagPrivate)}, topic.Name), room))
	return digest(sum[:len(digest{})])
}

type kind byte

const (
	kindBroadcast kind = 1 + iota
	kindMembers
	kindQuestion
	kindAnswer
	kindHello   // a node has connected; no body
	kindWelcome // the reply to a hello
	kindBeat    // a node lives; no body
	kindGoodbye // a node stops; no body
)

// header starts every NATS message. A body that is too large for one is cut into
// chunks, which are sent one after the other with the same serial.
type header struct {
	kind   kind
	sender nodeID
	serial uint64 // grows with each body that the sender publishes, on any subject
	size   uint32 // of the whole body
	offset uint32 // of this chunk
}

const headerBytes = 1 + 1 + 8 + 8 + 4 + 4

func (h header) appendTo(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(append(b, formatVersion, byte(h.kind)), uint64(h.sender))
	b = binary.BigEndian.AppendUint64(b, h.serial)
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, h.size), h.offset)
}

func parseHeader(data []byte) (h header, chunk []byte, err error) {
	if len(data) > 0 && data[0] != formatVersion {
		return h, nil, fmt.Errorf("%w %d", errVersion, data[0])
	}
	r := reader{rest: data}
	r.byte()
	h = header{kind(r.byte()), nodeID(r.uint64()), r.uint64(), r.uint32(), r.uint32()}
	if r.short || uint64(h.offset)+uint64(len(r.rest)) > uint64(h.size) {
		return h, nil, errMalformed
	}
	return h, r.rest, nil
}

// body is what follows the header, for the kinds that have something.
type body interface{ appendTo(b []byte) []byte }

// parseBody returns nil for a kind with no body, or an unknown one. A broadcast
// shares data's bytes.
func parseBody(k kind, data []byte) (parsed body, err error) {
	r := &reader{rest: data}
	switch k {
	case kindBroadcast:
		parsed = readBroadcast(r)
	case kindMembers:
		parsed = readMembers(r)
	case kindQuestion:
		parsed = readQuestion(r)
	case kindAnswer:
		parsed = answer{r.uint64()}
	case kindWelcome:
		parsed = readWelcome(r)
	}
	if r.short {
		return nil, errMalformed
	}
	return parsed, nil
}

// broadcast is a client's or a REST broadcast.
type broadcast struct{ *hub.Broadcast }

const (
	flagPrivate = 1 << iota
	flagBinary
	flagPacked
	flagWithin // the payload is given as a range of the envelope
)

func (m broadcast) appendTo(b []byte) []byte {
	at := -1
	if len(m.Envelope) > 0 {
		at = bytes.Index(m.Envelope, m.Payload)
	}
	b = append(b, bit(m.Topic.Private, flagPrivate)|bit(m.Binary, flagBinary)|bit(m.Packed, flagPacked)|bit(at >= 0, flagWithin))
	b = appendField(appendField(appendField(b, m.Topic.Name), m.Event), m.Envelope)
	if at >= 0 {
		return appendCount(appendCount(b, at), len(m.Payload))
	}
	return appendField(b, m.Payload)
}

func readBroadcast(r *reader) broadcast {
	flags := r.byte()
	b := &hub.Broadcast{
		Topic: worker.Topic{Name: string(r.field()), Private: flags&flagPrivate != 0}, Event: string(r.field()),
		Binary: flags&flagBinary != 0, Packed: flags&flagPacked != 0,
	}
	if envelope := r.field(); len(envelope) > 0 {
		b.Envelope = envelope
	}
	if flags&flagWithin == 0 {
		b.Payload = r.field()
	} else {
		within := reader{rest: b.Envelope}
		within.take(r.count())
		b.Payload = within.take(r.count())
		r.short = r.short || within.short
	}
	return broadcast{b}
}

// members tells of the sender's own members of a room. Their whole state is a
// run of these, from one that opens to one that closes. Any other is a change.
type members struct {
	room          digest
	opens, closes bool
	entries       []entry
}

// entry is a member by its id; nil for one that has left.
type entry struct {
	id     string
	member *hub.Member
}

const (
	flagOpens = 1 << iota
	flagCloses
)

func (m members) appendTo(b []byte) []byte {
	b = append(append(b, m.room[:]...), bit(m.opens, flagOpens)|bit(m.closes, flagCloses))
	b = appendCount(b, len(m.entries))
	for _, e := range m.entries {
		if b = append(appendField(b, e.id), bit(e.member != nil, 1)); e.member != nil {
			b = appendField(appendField(appendField(b, e.member.Key), e.member.Ref), e.member.Payload)
			b = binary.BigEndian.AppendUint64(b, uint64(e.member.Since)) //nolint:gosec // the bits are read back as they were
		}
	}
	return b
}

func readMembers(r *reader) members {
	room, flags := r.digest(), r.byte()
	m := members{room: room, opens: flags&flagOpens != 0, closes: flags&flagCloses != 0}
	for n := r.count(); n > 0 && !r.short; n-- {
		e := entry{id: string(r.field())}
		if r.byte() != 0 {
			e.member = &hub.Member{
				Key: string(r.field()), Ref: string(r.field()), Payload: bytes.Clone(r.field()),
				Since: int64(r.uint64()), //nolint:gosec // the bits as they were written
			}
		}
		m.entries = append(m.entries, e)
	}
	return m
}

// question says what the sender holds of the receiver's members. The receiver
// sends the state of each room that differs, and then an answer unless round is zero.
type question struct {
	round uint64
	rooms []holding
}

type holding struct {
	room     digest
	checksum uint64
}

func (q question) appendTo(b []byte) []byte {
	b = appendCount(binary.BigEndian.AppendUint64(b, q.round), len(q.rooms))
	for _, h := range q.rooms {
		b = binary.BigEndian.AppendUint64(append(b, h.room[:]...), h.checksum)
	}
	return b
}

func readQuestion(r *reader) question {
	q := question{round: r.uint64()}
	for n := r.count(); n > 0 && !r.short; n-- {
		q.rooms = append(q.rooms, holding{r.digest(), r.uint64()})
	}
	return q
}

// checksumOf is a member's share of a checksum, which is the sum over a node's
// members of a room.
func checksumOf(member *hub.Member) uint64 {
	if member == nil {
		return 0
	}
	sum := sha256.Sum256([]byte(member.Ref))
	return binary.BigEndian.Uint64(sum[:])
}

type answer struct{ round uint64 }

func (a answer) appendTo(b []byte) []byte { return binary.BigEndian.AppendUint64(b, a.round) }

// welcome names the nodes that the sender hears from.
type welcome struct{ nodes []nodeID }

func (w welcome) appendTo(b []byte) []byte {
	b = appendCount(b, len(w.nodes))
	for _, id := range w.nodes {
		b = binary.BigEndian.AppendUint64(b, uint64(id))
	}
	return b
}

func readWelcome(r *reader) (w welcome) {
	for n := r.count(); n > 0 && !r.short; n-- {
		w.nodes = append(w.nodes, nodeID(r.uint64()))
	}
	return w
}
