package load

import (
	"strings"
	"testing"
	"time"
)

type delivery struct{ subscriber, n int }

func judge(c Checker, sent int, deliveries []delivery) string {
	for _, d := range deliveries {
		if err := c.Record(d.subscriber, d.n, time.Now()); err != nil {
			return err.Error()
		}
	}
	if err := c.Missing(sent); err != nil {
		return err.Error()
	}
	return "fine"
}

func TestLedgerNoticesEveryWrongStream(t *testing.T) {
	for name, c := range map[string]struct {
		deliveries []delivery
		want       string
	}{
		"whole":          {[]delivery{{0, 0}, {1, 1}, {1, 3}, {0, 2}}, "fine"},
		"last lost":      {[]delivery{{0, 0}, {1, 1}, {0, 2}}, "subscriber 1 never got message 3"},
		"first lost":     {[]delivery{{0, 2}}, "got message 2 where 0 was due"},
		"repeated":       {[]delivery{{0, 0}, {0, 0}}, "got message 0 where 2 was due"},
		"someone else's": {[]delivery{{0, 1}}, "got message 1 where 0 was due"},
		"to the sender":  {[]delivery{{2, 0}}, "not meant for it"},
		"never sent":     {[]delivery{{0, 0}, {0, 2}, {0, 4}}, "not meant for it"},
	} {
		if got := judge(NewLedger(2, 2, 4), 4, c.deliveries); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestLedgerCompletesAMessageWithItsLastReader(t *testing.T) {
	l := NewLedger(2, 1, 2)
	l.Time(1)
	later := time.Now().Add(time.Minute)
	for i, d := range []delivery{{0, 0}, {0, 1}, {1, 0}, {1, 1}} {
		if err := l.Record(d.subscriber, d.n, later); err != nil {
			t.Fatal(err)
		}
		if want := max(0, i-1); l.Complete() != want {
			t.Errorf("after %d deliveries %d messages are complete, want %d", i+1, l.Complete(), want)
		}
	}
	if got := l.Latencies(); len(got) != 2 || got[0] < 60_000 {
		t.Errorf("latencies are %v, want a minute for each delivery of the timed message", got)
	}
}

func TestStreamsDemandOrderOnlyWithinAStream(t *testing.T) {
	for name, c := range map[string]struct {
		deliveries []delivery
		want       string
	}{
		"interleaved":    {[]delivery{{0, 2}, {0, 0}, {1, 3}, {0, 4}, {1, 1}}, "fine"},
		"lost":           {[]delivery{{0, 0}, {1, 3}, {0, 4}, {1, 1}}, "never got message 2"},
		"reordered":      {[]delivery{{0, 4}}, "got message 4 where 0 was due"},
		"someone else's": {[]delivery{{1, 0}}, "not meant for it"},
	} {
		if got := judge(NewStreams(2, 4, 5), 5, c.deliveries); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestRollNoticesAnUnseenMember(t *testing.T) {
	for name, c := range map[string]struct {
		deliveries []delivery
		want       string
	}{
		"whole":    {[]delivery{{0, 1}, {1, 1}, {1, 0}, {0, 0}}, "fine"},
		"unseen":   {[]delivery{{0, 1}, {1, 1}, {0, 0}}, "member 1 never saw member 0"},
		"repeated": {[]delivery{{0, 1}, {0, 1}}, "twice"},
		"stranger": {[]delivery{{0, 2}}, "does not exist"},
	} {
		roll := NewRoll(2)
		if got := judge(roll, 2, c.deliveries); !strings.Contains(got, c.want) || roll.Full() != (c.want == "fine") {
			t.Errorf("%s: got %q and full %v, want %q", name, got, roll.Full(), c.want)
		}
	}
}
