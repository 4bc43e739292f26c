package worker

import (
	"testing"
	"time"
)

func FuzzCursor(f *testing.F) {
	f.Add(cursor{origin{1, 2, 3}, position{lsn: 4, ordinal: 5}, time.Unix(6, 0)}.String())
	f.Add(cursor{}.String())
	f.Add("")
	f.Fuzz(func(t *testing.T, text string) {
		if c, ok := parseCursor(text); ok && c.String() != text {
			t.Errorf("%q parses, but is written as %q", text, c)
		}
	})
}

func FuzzCursorRoundTrip(f *testing.F) {
	f.Add(uint64(1), uint32(2), uint32(3), uint64(4), uint64(5), int64(6))
	f.Add(^uint64(0), ^uint32(0), ^uint32(0), ^uint64(0), ^uint64(0), int64(-1))
	f.Fuzz(func(t *testing.T, system uint64, timeline, database uint32, lsn, ordinal uint64, micros int64) {
		want := cursor{origin{system, timeline, database}, position{lsn: lsn, ordinal: ordinal}, time.UnixMicro(micros)}
		text := want.String()
		if got, ok := parseCursor(text); !ok || got != want || len(text) > 64 {
			t.Errorf("%q comes back as %q (%t)", text, got, ok)
		}
	})
}

// Clients keep cursors across an upgrade of the server.
func TestTheFormatOfACursorIsFixed(t *testing.T) {
	got := cursor{origin{1, 2, 3}, position{epoch: 9, lsn: 4, ordinal: 5}, time.UnixMicro(6)}.String()
	if want := "AQAAAAAAAAABAAAAAgAAAAMAAAAAAAAABAAAAAAAAAAFAAAAAAAAAAY"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
