package cluster

import (
	"encoding/binary"
	"math"
)

// Numbers of a fixed size are big-endian. A count is an unsigned varint, and a
// field is a count and that many bytes.

func bit(set bool, flag byte) byte {
	if set {
		return flag
	}
	return 0
}

func appendCount(b []byte, n int) []byte {
	return binary.AppendUvarint(b, uint64(n)) //nolint:gosec // a length or an index
}

func appendField[T string | []byte](b []byte, field T) []byte {
	return append(appendCount(b, len(field)), field...)
}

// reader takes values off the front of a message. Where it lacks the bytes, it
// sets short and returns zero.
type reader struct {
	rest  []byte
	short bool
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.short = nil, true
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) fixed(n int) []byte {
	if taken := r.take(n); taken != nil {
		return taken
	}
	return make([]byte, n)
}

func (r *reader) byte() byte     { return r.fixed(1)[0] }
func (r *reader) uint32() uint32 { return binary.BigEndian.Uint32(r.fixed(4)) }
func (r *reader) uint64() uint64 { return binary.BigEndian.Uint64(r.fixed(8)) }
func (r *reader) digest() digest { return digest(r.fixed(len(digest{}))) }
func (r *reader) field() []byte  { return r.take(r.count()) }

func (r *reader) count() int {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 || n > math.MaxInt32 {
		r.rest, r.short = nil, true
		return 0
	}
	r.rest = r.rest[size:]
	return int(n)
}
