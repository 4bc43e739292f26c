package load

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
)

const (
	opText   = 0x1
	opBinary = 0x2
	opClose  = 0x8
	opPing   = 0x9
	opPong   = 0xa

	finalBit = 0x80
	maskBit  = 0x80

	maxFrameBytes = 64 << 20
)

// A stamp is stampMark and then a message's number in stampDigits digits. No
// envelope of either server holds the mark, so one byte search finds every
// delivery of a frame, however many the server packed into it.
const (
	stampMark   = '^'
	stampDigits = 8
)

// Stamp returns the text that identifies message n inside any payload.
func Stamp(n int) string {
	return fmt.Sprintf("%c%0*d", stampMark, stampDigits, n)
}

// StampSQL returns an SQL expression for the stamp of the integer expression n.
func StampSQL(n string) string {
	return fmt.Sprintf("('%c' || lpad((%s)::text, %d, '0'))", stampMark, n, stampDigits)
}

// NextStamp returns the number in the first stamp of p, and what follows it.
func NextStamp(p []byte) (n int, rest []byte, found bool) {
search:
	for {
		i := bytes.IndexByte(p, stampMark)
		if i < 0 || len(p)-i <= stampDigits {
			return 0, nil, false
		}
		p, n = p[i+1:], 0
		for _, c := range p[:stampDigits] {
			if c < '0' || c > '9' {
				continue search
			}
			n = n*10 + int(c-'0')
		}
		return n, p[stampDigits:], true
	}
}

// splitter cuts the bytes that a server sends into WebSocket frames. It copies
// only a frame that straddles two reads.
type splitter struct {
	partial []byte
}

// feed calls handle for each frame that data completes. A payload is valid
// only during its call.
func (s *splitter) feed(data []byte, handle func(opcode byte, payload []byte) error) error {
	if len(s.partial) > 0 {
		data = append(s.partial, data...)
	}
	held := len(s.partial) > 0
	for {
		header, size, err := frameSize(data)
		if err != nil {
			return err
		}
		if header == 0 || len(data) < header+size {
			break
		}
		if err := handle(data[0]&0x0f, data[header:header+size]); err != nil {
			return err
		}
		data, held = data[header+size:], false
	}
	switch {
	case len(data) == 0:
		s.partial = nil
	case held:
		s.partial = data
	default:
		s.partial = bytes.Clone(data)
	}
	return nil
}

// frameSize reads the header at the start of data. Its length is 0 while it is
// incomplete.
func frameSize(data []byte) (header, size int, err error) {
	if len(data) < 2 {
		return 0, 0, nil
	}
	if data[0]&finalBit == 0 || data[1]&maskBit != 0 {
		return 0, 0, errors.New("the server sent a fragmented or masked frame")
	}
	switch {
	case data[1] < 126:
		return 2, int(data[1]), nil
	case data[1] == 126 && len(data) >= 4:
		return 4, int(binary.BigEndian.Uint16(data[2:])), nil
	case data[1] == 127 && len(data) >= 10:
		long := binary.BigEndian.Uint64(data[2:])
		if long > maxFrameBytes {
			return 0, 0, fmt.Errorf("the server announced a frame of %d bytes", long)
		}
		return 10, int(long), nil
	}
	return 0, 0, nil
}

// clientFrame frames a payload. The masking key is zero, which costs the
// server the same as any other and the generator nothing.
func clientFrame(opcode byte, payload []byte) []byte {
	frame := append(make([]byte, 0, len(payload)+14), finalBit|opcode)
	switch size := uint64(len(payload)); {
	case size < 126:
		frame = append(frame, maskBit|byte(size))
	case size <= 0xffff:
		frame = binary.BigEndian.AppendUint16(append(frame, maskBit|126), uint16(size))
	default:
		frame = binary.BigEndian.AppendUint64(append(frame, maskBit|127), size)
	}
	return append(append(frame, 0, 0, 0, 0), payload...)
}

// Text returns a client's text frame.
func Text(payload string) []byte { return clientFrame(opText, []byte(payload)) }

// Binary returns a client's binary frame.
func Binary(payload []byte) []byte { return clientFrame(opBinary, payload) }
