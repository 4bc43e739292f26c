package worker

import (
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var testOrigin = origin{1, 1, 1}

func second(n uint64) time.Time { return time.Unix(int64(n), 0) } //nolint:gosec // small

func place(lsn, ordinal uint64) position { return position{1, lsn, ordinal} }

// eventAt returns an event whose LSN is also its time in seconds.
func eventAt(lsn uint64, bytes int) *event {
	return &event{at: place(lsn, 1), txn: &transaction{committed: second(lsn), arrived: second(lsn)}, tuples: strings.Repeat("x", bytes)}
}

func openHistory(maxBytes int, lsns ...uint64) *history {
	h := &history{maxBytes: maxBytes}
	h.adopt(testOrigin, &survey{Flushed: 1, Now: second(1)}, false)
	h.open(1, second(1), false, "")
	for _, lsn := range lsns {
		h.add([]*event{eventAt(lsn, 0)}, place(lsn+1, 0), second(lsn), place(lsn, 0))
	}
	return h
}

func TestTheHistoryIsCompleteAboveItsFloor(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const maxBytes = 4000
		h, next := openHistory(maxBytes), uint64(2)
		var all []*event // also those that the stream skipped
		somewhere := func(t *rapid.T) position {
			return place(rapid.Uint64Range(0, next).Draw(t, "lsn"), rapid.Uint64Range(0, 1).Draw(t, "ordinal"))
		}
		keeping := func(t *rapid.T, keep position, do func()) {
			before := h.current().floor
			if do(); later(before, keep).before(h.current().floor) {
				t.Fatalf("the floor rose to %v, past %v", h.current().floor, keep)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				e, keep := eventAt(next, rapid.IntRange(0, 2*maxBytes).Draw(t, "bytes")), somewhere(t)
				if rapid.Bool().Draw(t, "signal") {
					e.reauthorization = &reauthorization{}
				}
				keeping(t, keep, func() {
					if h.add([]*event{e}, place(next+1, 0), e.txn.committed, keep) {
						all, next = append(all, e), next+1
					} else if !keep.before(h.current().head) {
						t.Fatal("there is no room although everything is delivered")
					}
				})
			},
			"expire": func(t *rapid.T) {
				keep := somewhere(t)
				keeping(t, keep, func() { h.expire(second(somewhere(t).lsn), keep) })
			},
			"jump": func(t *rapid.T) {
				if all, next = append(all, eventAt(next, 0)), next+1; !h.open(next, second(next), false, "") {
					t.Fatal("a jump is no gap")
				}
			},
			"": func(t *rapid.T) {
				state := h.current()
				if h.size() > maxBytes && len(h.events) > 1 {
					t.Fatalf("%d events take %d bytes", len(h.events), h.size())
				}
				from, limit := later(somewhere(t), state.floor), rapid.IntRange(1, 4).Draw(t, "limit")
				var got []*event
				for at := from; at.before(state.head); {
					var batch []*event
					batch, at, _ = h.read(at, limit)
					if i := slices.IndexFunc(batch, func(e *event) bool { return e.reauthorization != nil }); len(batch) > limit || i >= 0 && i < len(batch)-1 {
						t.Fatalf("a batch of %d has a signal at %d", len(batch), i)
					}
					got = append(got, batch...)
				}
				want := eventsAfter(all, from)
				signals := slices.DeleteFunc(slices.Clone(want), func(e *event) bool { return e.reauthorization == nil })
				if !slices.Equal(got, want) || !slices.Equal(h.signalsAfter(from), signals) {
					t.Fatalf("after %v it has %d events of %d, or other signals", from, len(got), len(want))
				}
			},
		})
	})
}

func TestOnlyRowChangesAreMissingWithoutTheUsersPublication(t *testing.T) {
	h := openHistory(1<<20, 10)
	h.open(11, second(11), true, "")
	h.add(nil, place(20, 0), second(20), place(20, 0))
	h.open(20, second(20), false, "")
	h.add(nil, place(30, 0), second(30), place(30, 0))
	if state := h.current(); state.floorFor(false) != place(1, 0) || state.floorFor(true) != place(20, 0) {
		t.Errorf("the floors are %v and %v", state.floorFor(false), state.floorFor(true))
	}
}

func TestTheHistoryForgetsAnotherDatabase(t *testing.T) {
	for name, c := range map[string]struct {
		origin            origin
		walEnd            uint64
		rewritten, forget bool
	}{
		"the same":       {testOrigin, 11, false, false},
		"a new timeline": {origin{1, 2, 1}, 50, false, true},
		"shorter WAL":    {testOrigin, 10, false, true},
		"rewritten WAL":  {testOrigin, 50, true, true},
	} {
		h := openHistory(1<<20, 10)
		forgot := h.adopt(c.origin, &survey{Flushed: c.walEnd, Started: second(100), Now: second(101)}, c.rewritten)
		if state := h.current(); forgot != c.forget || place(11, 0).before(state.floor) != c.forget || (h.size() == 0) != c.forget {
			t.Errorf("%s: forgot is %t, with the floor %v and %d bytes", name, forgot, state.floor, h.size())
		}
		if at := (position{h.current().head.epoch, 11, 0}); h.contradicts(at, second(11)) != c.forget {
			t.Errorf("%s: an earlier cursor is judged wrongly", name)
		}
	}
}

func TestACursorFromRewrittenWALIsContradicted(t *testing.T) {
	h := openHistory(1<<20, 100, 200, 300)
	h.expire(second(150), place(301, 0))
	for name, c := range map[string]struct {
		at    position
		clock uint64
		want  bool
	}{
		"an event's own":                {place(200, 1), 200, false},
		"an evicted event's own":        {place(100, 1), 100, false},
		"between events":                {place(250, 0), 250, false},
		"ahead of the head":             {place(400, 1), 400, false},
		"ahead, with a bit of disorder": {place(400, 1), 299, false},
		"another commit at that place":  {place(200, 1), 199, true},
		"a transaction that is not":     {place(250, 1), 250, true},
		"older than an event before it": {place(250, 0), 150, true},
		"older than an evicted event":   {place(150, 0), 50, true},
		"ahead, and older than events":  {place(400, 0), 150, true},
	} {
		if got := h.contradicts(c.at, second(c.clock)); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestTheAnchorFollowsOneWindowBehind(t *testing.T) {
	var m milestones
	m.note(place(10, 0), second(500)) // a survey, while the stream catches up
	for lsn := uint64(100); lsn <= 300; lsn += 100 {
		m.note(place(lsn, 0), second(lsn))
	}
	for _, c := range [][2]uint64{{100, 0}, {101, 100}, {299, 200}, {1000, 300}} {
		if got := m.before(second(c[0])); got != c[1] {
			t.Errorf("before second %d it had reached %d, want %d", c[0], got, c[1])
		}
	}
}

func TestWhichStandbyNamesMatchUs(t *testing.T) {
	for names, want := range map[string]bool{
		"": false, "replica": false, "pgrealtime_2, my_pgrealtime": false,
		"*": true, `ANY 1 (a,"*")`: true, "FIRST 2(a, PgRealtime)": true, `"pgrealtime"`: true,
	} {
		if got := (&survey{WALLevel: "logical", Standbys: names}).unfit() != nil; got != want {
			t.Errorf("%q: got %t", names, got)
		}
	}
}
