package worker

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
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

const (
	cursorVersion = 1
	cursorBytes   = 1 + 8 + 4 + 4 + 8 + 8
)

var cursorEncoding = base64.RawURLEncoding.Strict()

func formatCursor(o origin, p position) string {
	raw := append(make([]byte, 0, cursorBytes), cursorVersion)
	raw = binary.BigEndian.AppendUint64(raw, o.system)
	raw = binary.BigEndian.AppendUint32(raw, o.timeline)
	raw = binary.BigEndian.AppendUint32(raw, o.database)
	raw = binary.BigEndian.AppendUint64(raw, p.lsn)
	raw = binary.BigEndian.AppendUint64(raw, p.ordinal)
	return cursorEncoding.EncodeToString(raw)
}

// parseCursor leaves the epoch zero.
func parseCursor(cursor string) (o origin, p position, ok bool) {
	if len(cursor) != cursorEncoding.EncodedLen(cursorBytes) {
		return o, p, false
	}
	raw, err := cursorEncoding.DecodeString(cursor)
	if err != nil || len(raw) != cursorBytes || raw[0] != cursorVersion {
		return o, p, false
	}
	o = origin{binary.BigEndian.Uint64(raw[1:]), binary.BigEndian.Uint32(raw[9:]), binary.BigEndian.Uint32(raw[13:])}
	p = position{lsn: binary.BigEndian.Uint64(raw[17:]), ordinal: binary.BigEndian.Uint64(raw[25:])}
	return o, p, true
}
