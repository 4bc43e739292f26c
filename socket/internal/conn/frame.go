package conn

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/lxzan/gws"
)

// Frame is a whole WebSocket frame. Any number of connections may queue it,
// and its bytes count once against the node's limit.
type Frame struct {
	bytes  []byte
	queues atomic.Int32
}

const (
	maxHeaderBytes = 10
	finalBit       = 0x80
	// maxReasonBytes is what a close frame has room for.
	maxReasonBytes = 123
)

// Buffer returns an empty payload, with room for size bytes, to append to and
// then pass to Text or Binary.
func Buffer(size int) []byte { return make([]byte, maxHeaderBytes, maxHeaderBytes+size) }

// Text frames a payload that began as a Buffer, without copying it.
func Text(buffer []byte) *Frame { return frame(gws.OpcodeText, buffer) }

// Binary is as Text.
func Binary(buffer []byte) *Frame { return frame(gws.OpcodeBinary, buffer) }

func frame(opcode gws.Opcode, buffer []byte) *Frame {
	size := len(buffer) - maxHeaderBytes
	var start int
	switch {
	case size < 126:
		start = maxHeaderBytes - 2
		buffer[start+1] = byte(size) //nolint:gosec // checked above
	case size <= 0xffff:
		start = maxHeaderBytes - 4
		buffer[start+1] = 126
		binary.BigEndian.PutUint16(buffer[start+2:], uint16(size))
	default:
		buffer[1] = 127
		binary.BigEndian.PutUint64(buffer[2:], uint64(size))
	}
	buffer[start] = finalBit | byte(opcode)
	return &Frame{bytes: buffer[start:]}
}

func closeFrame(code uint16, reason string) *Frame {
	payload := binary.BigEndian.AppendUint16(Buffer(2+len(reason)), code)
	return frame(gws.OpcodeCloseConnection, append(payload, reason[:min(len(reason), maxReasonBytes)]...))
}

// Encodings remembers the frames of one event, so that it is encoded once for
// each wire format and not for each receiver. The zero value is ready. It is
// not safe for concurrent use.
type Encodings struct {
	count int
	slots [4]struct {
		format Format
		frame  *Frame
	}
}

// Format is everything on which the frame of an event depends.
type Format struct {
	Dialect uint8
	Variant uint64
	Name    string
}

// Frame returns the remembered frame, or else the result of encode.
func (e *Encodings) Frame(format Format, encode func() *Frame) *Frame {
	for i := range min(e.count, len(e.slots)) {
		if e.slots[i].format == format {
			return e.slots[i].frame
		}
	}
	slot := &e.slots[e.count%len(e.slots)]
	e.count++
	slot.format, slot.frame = format, encode()
	return slot.frame
}
