package worker

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"time"
)

// position orders events. Apart from the epoch it is the same on every node.
// An ordinal of zero stands before every event of its LSN.
type position struct {
	// epoch counts the origins that this process has streamed from.
	epoch uint64
	// lsn is where the commit record starts.
	lsn uint64
	// ordinal counts rows of our publication in its high half, and the user's
	// rows since then in its low half. So a broadcast has the same position
	// whether or not the user's publication is streamed.
	ordinal uint64
}

func (p position) compare(q position) int {
	return cmp.Or(cmp.Compare(p.epoch, q.epoch), cmp.Compare(p.lsn, q.lsn), cmp.Compare(p.ordinal, q.ordinal))
}

func (p position) before(q position) bool { return p.compare(q) < 0 }

// previous returns the position just before an event's.
func (p position) previous() position {
	p.ordinal--
	return p
}

func later(p, q position) position {
	if p.before(q) {
		return q
	}
	return p
}

// origin names a history of WAL. Positions of different origins are unrelated.
type origin struct {
	system   uint64
	timeline uint32
	database uint32
}

// cursor is a position as clients hold it. Its epoch is left out.
type cursor struct {
	origin origin
	at     position
	// clock is a time of the database by which the last event up to the position
	// had committed. A database that is restored from a copy of its files keeps
	// its origin and writes the same positions again, but at later times.
	clock time.Time
}

const (
	cursorVersion = 1
	cursorBytes   = 1 + 8 + 4 + 4 + 8 + 8 + 8
)

var cursorEncoding = base64.RawURLEncoding.Strict()

func (c cursor) String() string {
	raw := append(make([]byte, 0, cursorBytes), cursorVersion)
	raw = binary.BigEndian.AppendUint64(raw, c.origin.system)
	raw = binary.BigEndian.AppendUint32(raw, c.origin.timeline)
	raw = binary.BigEndian.AppendUint32(raw, c.origin.database)
	raw = binary.BigEndian.AppendUint64(raw, c.at.lsn)
	raw = binary.BigEndian.AppendUint64(raw, c.at.ordinal)
	raw = binary.BigEndian.AppendUint64(raw, uint64(c.clock.UnixMicro())) //nolint:gosec // parseCursor converts it back
	return cursorEncoding.EncodeToString(raw)
}

func parseCursor(text string) (c cursor, ok bool) {
	if len(text) != cursorEncoding.EncodedLen(cursorBytes) {
		return c, false
	}
	raw, err := cursorEncoding.DecodeString(text)
	if err != nil || len(raw) != cursorBytes || raw[0] != cursorVersion {
		return c, false
	}
	return cursor{
		origin: origin{binary.BigEndian.Uint64(raw[1:]), binary.BigEndian.Uint32(raw[9:]), binary.BigEndian.Uint32(raw[13:])},
		at:     position{lsn: binary.BigEndian.Uint64(raw[17:]), ordinal: binary.BigEndian.Uint64(raw[25:])},
		clock:  time.UnixMicro(int64(binary.BigEndian.Uint64(raw[33:]))), //nolint:gosec // as String wrote it
	}, true
}

func latest(a, b time.Time) time.Time {
	if a.Before(b) {
		return b
	}
	return a
}
