package faults

import (
	"errors"
	"fmt"
	"testing"
)

// entry is something that committed: a message to a room, a row of an owner, or a revocation.
type entry struct {
	// ID grows with the time at which the entry was made up, which is before it was written.
	ID      int64  `json:"id"`
	Room    string `json:"room,omitempty"`
	Owner   string `json:"owner,omitempty"`
	Revoked string `json:"revoked,omitempty"`
}

// sighting is a step in what one client saw: an event, or a join that did not resume.
type sighting struct {
	event int64
	// liveFrom is set for such a join: entries with this ID or a greater one committed after it.
	liveFrom int64
}

// witness is a client's account of a run.
type witness struct {
	user, room string
	rows       bool
	saw        []sighting
	// ended is set if the server took its access away.
	ended bool
}

var (
	errLost        = errors.New("lost")
	errOutOfOrder  = errors.New("repeated or reordered")
	errForbidden   = errors.New("seen without permission")
	errUncommitted = errors.New("never committed")
	errAccess      = errors.New("wrong access")
)

// check compares what a client saw with the ledger, which is in commit order. Only a join with
// resumed: false excuses missing events, and only those that may have committed before it.
func check(ledger []entry, w *witness) error {
	committed, place := map[int64]bool{}, map[int64]int{}
	var due []int64
	revoked := false
	for _, e := range ledger {
		committed[e.ID], revoked = true, revoked || e.Revoked == w.user
		if !revoked && (e.Room == w.room || w.rows && e.Owner == w.user) {
			place[e.ID], due = len(due), append(due, e.ID)
		}
	}
	next, liveFrom := 0, int64(0)
	for _, s := range w.saw {
		if s.liveFrom != 0 {
			liveFrom = s.liveFrom
			continue
		}
		at, allowed := place[s.event]
		switch {
		case !committed[s.event]:
			return fmt.Errorf("event %d was %w", s.event, errUncommitted)
		case !allowed:
			return fmt.Errorf("event %d was %w", s.event, errForbidden)
		case at < next:
			return fmt.Errorf("event %d was %w", s.event, errOutOfOrder)
		}
		for _, skipped := range due[next:at] {
			if skipped >= liveFrom {
				return fmt.Errorf("event %d was %w before %d", skipped, errLost, s.event)
			}
		}
		next, liveFrom = at+1, 0
	}
	if revoked != w.ended {
		return fmt.Errorf("%w: revoked is %t, but ended is %t", errAccess, revoked, w.ended)
	}
	if !w.ended && next < len(due) {
		return fmt.Errorf("event %d was %w at the end", due[next], errLost)
	}
	return nil
}

func TestTheCheckerNamesEachKindOfWrong(t *testing.T) {
	t.Parallel()
	ledger := []entry{
		{ID: 2, Room: "r"},
		{ID: 1, Owner: "a"},
		{ID: 3, Owner: "b"},
		{ID: 5, Room: "r"},
		{ID: 6, Revoked: "b"},
		{ID: 7, Room: "r"},
	}
	for name, c := range map[string]struct {
		user  string
		saw   []int64 // A negative number is a join that did not resume.
		ended bool
		want  error
	}{
		"all":                    {"a", []int64{2, 1, 5, 7}, false, nil},
		"an announced gap":       {"a", []int64{2, -6, 7}, false, nil},
		"up to its revocation":   {"b", []int64{2, 3, 5}, true, nil},
		"a silent gap":           {"a", []int64{2, 5, 7}, false, errLost},
		"a gap after the join":   {"a", []int64{2, -5, 7}, false, errLost},
		"an excuse used twice":   {"a", []int64{-9, 1, 7}, false, errLost},
		"a missing end":          {"a", []int64{2, 1, 5}, false, errLost},
		"a repeat":               {"a", []int64{2, 1, 1, 5, 7}, false, errOutOfOrder},
		"a swap":                 {"a", []int64{-3, 1, 2, 5, 7}, false, errOutOfOrder},
		"another's row":          {"a", []int64{2, 1, 3, 5, 7}, false, errForbidden},
		"after its revocation":   {"b", []int64{2, 3, 5, 7}, true, errForbidden},
		"a rollback":             {"a", []int64{2, 1, 4, 5, 7}, false, errUncommitted},
		"ended without a reason": {"a", []int64{2}, true, errAccess},
	} {
		w := &witness{user: c.user, room: "r", rows: true, ended: c.ended}
		for _, n := range c.saw {
			w.saw = append(w.saw, sighting{event: max(n, 0), liveFrom: max(-n, 0)})
		}
		if err := check(ledger, w); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}
