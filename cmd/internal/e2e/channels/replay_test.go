package channels

import (
	"bytes"
	"context"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func replaying(replay string) string {
	return `{"config": {"private": true, "broadcast": {"replay": ` + replay + `}}}`
}

// replayed joins the test's topic as user A, and returns the broadcasts that are replayed.
func (s stack) replayed(t *testing.T, replay string) []e2e.Frame {
	t.Helper()
	c := s.user(t, e2e.UserA)
	defer c.Close()
	ch := c.Join(t.Name(), replaying(replay))
	accepted(t, s.Post(t, eventPath(t, "live")+"?private=true", e2e.Token("service_role", ""), `{}`))
	var frames []e2e.Frame
	for frame := ch.Next("broadcast"); frame.Text("event") != "live"; frame = ch.Next("broadcast") {
		frames = append(frames, frame.Expect(t, "meta.replayed", `true`))
	}
	return frames
}

func events(frames []e2e.Frame) []string {
	names := []string{}
	for _, frame := range frames {
		names = append(names, frame.Text("event"))
	}
	return names
}

// numbered returns the events first to last.
func numbered(first, last int) []string {
	var names []string
	for n := first; n <= last; n++ {
		names = append(names, strconv.Itoa(n))
	}
	return names
}

// sendMany stores the events 1 to count in one transaction.
func (s stack) sendMany(t *testing.T, count int) {
	t.Helper()
	s.db.Exec(t, `select realtime.send('{}', n::text, $1) from generate_series(1, $2::int) n`, t.Name(), count)
}

// storeAged stores a message that is named after its age.
func (s stack) storeAged(t *testing.T, age string) {
	t.Helper()
	s.db.Exec(t, `insert into realtime.messages (topic, extension, event, payload, private, inserted_at)
		values ($1, 'broadcast', $2::text, '{}', true, now() at time zone 'utc' - $2::text::interval)`, t.Name(), age)
}

// drain waits until the server has seen all that has committed, so that none of it comes live.
func (s stack) drain(t *testing.T) {
	t.Helper()
	ch := s.anon(t).Join("drain", public)
	s.db.Exec(t, `select realtime.send('{}', 'drained', 'drain', false)`)
	hears(t, ch, "drained")
}

func TestReplay(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, rightsSchema+`alter database `+db.Name+` set timezone = 'Pacific/Kiritimati'`)
	db.Pool.Reset()
	s := stack{e2e.Serve(t, db.URL), db}

	t.Run("one transaction in order", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		s.sendMany(t, 5)
		frames := s.replayed(t, `{"since": 0}`)
		e2e.Equal(t, events(frames), numbered(1, 5))
		frames[0].Expect(t, "meta.id", frames[0].Get("payload.id"))
	})

	t.Run("the newest up to the limit", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		s.sendMany(t, 1010)
		s.drain(t)
		e2e.Equal(t, events(s.replayed(t, `{"since": 0, "limit": 3}`)), numbered(1008, 1010))
		e2e.Equal(t, events(s.replayed(t, `{"since": 0}`)), numbered(986, 1010))
		e2e.Equal(t, events(s.replayed(t, `{"since": 0, "limit": 1000}`)), numbered(11, 1010))
		if reply := s.user(t, e2e.UserA).TryJoin(t.Name(), replaying(`{"since": 0, "limit": 1005}`)).Joined; reply.Text("status") == "ok" {
			e2e.Equal(t, events(s.replayed(t, `{"since": 0, "limit": 1005}`)), numbered(11, 1010))
		} else {
			mentions(t, refused(t, reply, ""), "limit")
		}
	})

	t.Run("since", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		for _, age := range []string{"1 minute", "30 hours", "20 minutes"} {
			s.storeAged(t, age)
		}
		s.drain(t)
		since := func(age time.Duration) []string {
			return events(s.replayed(t, fmt.Sprintf(`{"since": %d}`, time.Now().Add(-age).UnixMilli())))
		}
		e2e.Equal(t, since(48*time.Hour), `["30 hours", "20 minutes", "1 minute"]`)
		e2e.Equal(t, since(10*time.Minute), `["1 minute"]`)
		e2e.Equal(t, since(-time.Minute), `[]`)
	})

	t.Run("only this topic's private broadcasts that the policy shows", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		s.db.Exec(t, `create policy hiding on realtime.messages as restrictive for select using (event is distinct from 'hidden')`)
		s.send(t, "shown", true)
		s.send(t, "hidden", true)
		s.send(t, "public", false)
		s.db.Exec(t, `select realtime.send('{}', 'elsewhere', $1 || '2')`, t.Name())
		s.db.Exec(t, `insert into realtime.messages (topic, extension, event, payload, private) values ($1, 'presence', 'presence', '{}', true)`, t.Name())
		s.drain(t)
		e2e.Equal(t, events(s.replayed(t, `{"since": 0}`)), `["shown"]`)
	})

	t.Run("bytes", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		s.db.Exec(t, `select realtime.send_binary('\x00ff', 'bytes', $1)`, t.Name())
		if frames := s.replayed(t, `{"since": 0}`); len(frames) != 1 || !bytes.Equal(frames[0].Bytes, []byte{0, 255}) {
			t.Errorf("got %v", frames)
		}
		old := s.Connect(t, e2e.Options{Version: e2e.V1, Key: e2e.User(e2e.UserA)}).Join(t.Name(), replaying(`{"since": 0}`))
		s.send(t, "marker", true)
		hears(t, old, "marker")
	})

	t.Run("no gap and no duplicate beside a writer", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		const total = 400
		var writer sync.WaitGroup
		defer writer.Wait()
		turns := make(chan struct{}, total)
		defer close(turns)
		writer.Go(func() {
			n := 0
			for range turns {
				n++
				if _, err := s.db.Pool.Exec(context.Background(), `select realtime.send('{}', $1, $2)`, strconv.Itoa(n), t.Name()); err != nil {
					t.Error(err)
				}
			}
		})
		var channels []*e2e.Channel
		for range 10 {
			c := s.user(t, e2e.UserA)
			for range total / 10 {
				turns <- struct{}{}
			}
			channels = append(channels, c.Join(t.Name(), replaying(`{"since": 0, "limit": 1000}`)))
		}
		for _, ch := range channels {
			hears(t, ch, numbered(1, total)...)
		}
	})
}

func TestMessagesSentWithNoServerAreKeptForTheRetention(t *testing.T) {
	t.Parallel()
	s := stack{db: testdb.New(t)}
	s.db.Exec(t, rightsSchema)
	s.allow(t, e2e.UserA)
	s.storeAged(t, "3 hours")
	s.storeAged(t, "1 hour")
	s.send(t, "now", true)
	s.Server = e2e.Serve(t, s.db.URL, "--retention", "2h")
	e2e.Eventually(t, "the old message to be deleted", func() bool { return s.stored(t) == 2 })
	e2e.Equal(t, events(s.replayed(t, `{"since": 0}`)), `["1 hour", "now"]`)
}

// persist pushes a broadcast with the given value of persist, and returns the reply.
func persist(ch *e2e.Channel, event, how, payload string) e2e.Frame {
	return ch.Client.Reply(ch.PushBinary(e2e.BinaryPush{Event: event, Metadata: `{"persist": ` + how + `}`, JSON: true, Payload: []byte(payload)}))
}

// notPersisted checks a refusal to persist, and returns its message.
func notPersisted(t *testing.T, reply e2e.Frame) string {
	t.Helper()
	if !bytes.HasPrefix(reply.Get("response.error"), []byte(`"`)) {
		t.Fatalf("want a string in response.error, got %s", reply)
	}
	return refused(t, reply, "")
}

func TestPersist(t *testing.T) {
	t.Parallel()
	s := start(t)

	for name, payload := range map[string]string{"without self": private, "with self": privateSelf} {
		t.Run("delivered once "+name, func(t *testing.T) {
			s.allow(t, e2e.UserA)
			sender := s.user(t, e2e.UserA).Join(t.Name(), payload)
			peer := s.Connect(t, e2e.Options{Version: e2e.V1, Key: e2e.User(e2e.UserA)}).Join(t.Name(), private)
			persist(sender, "kept", "true", `{"n": 1}`).OK(t)
			if count := s.stored(t); count != 1 {
				t.Fatalf("%d messages are stored at the acknowledgement", count)
			}
			s.send(t, "marker", true)
			hears(t, peer, "kept").Expect(t, "payload.n", `1`)
			hears(t, peer, "marker")
			if payload == privateSelf {
				hears(t, sender, "kept")
			}
			hears(t, sender, "marker")
			e2e.Equal(t, events(s.replayed(t, `{"since": 0}`)), `["kept", "marker"]`)
		})
	}

	t.Run("bytes", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		sender := s.user(t, e2e.UserA).Join(t.Name(), private)
		sender.Client.Reply(sender.PushBinary(e2e.BinaryPush{Event: "e", Metadata: `{"persist": true}`, Payload: []byte{0, 200}})).OK(t)
		if frames := s.replayed(t, `{"since": 0}`); len(frames) != 1 || !bytes.Equal(frames[0].Bytes, []byte{0, 200}) {
			t.Errorf("got %v", frames)
		}
	})

	t.Run("ttl", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		sender := s.user(t, e2e.UserA).Join(t.Name(), private)
		persist(sender, "brief", `{"ttl": 1}`, `{}`).OK(t)
		persist(sender, "lasting", `{"ttl": 3600}`, `{}`).OK(t)
		persist(sender, "passing", `false`, `{}`).OK(t)
		s.drain(t)
		e2e.Eventually(t, "only the lasting message to be replayed", func() bool {
			return e2e.Same(events(s.replayed(t, `{"since": 0}`)), `["lasting"]`)
		})
	})

	t.Run("refusals", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		s.allow(t, e2e.UserB, readBroadcast)
		member := s.user(t, e2e.UserA).Join(t.Name(), privateSelf)
		mentions(t, notPersisted(t, persist(s.user(t, e2e.UserB).Join(t.Name(), private), "e", "true", `{}`)), cannotWrite)
		mentions(t, notPersisted(t, persist(s.anon(t).Join(t.Name(), public), "e", "true", `{}`)), "private")
		mentions(t, notPersisted(t, persist(member, "e", `{"ttl": -1}`, `{}`)), "ttl")
		mentions(t, notPersisted(t, persist(member, "e", `{"ttl": "soon"}`, `{}`)), "ttl")
		notPersisted(t, persist(member, "e", "true", `{"jsonb cannot hold": "\u0000"}`))
		if count := s.stored(t); count != 0 {
			t.Errorf("%d messages are stored", count)
		}
		s.send(t, "marker", true)
		hears(t, member, "marker")
	})

	t.Run("the insert policy sees the real row", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		s.db.Exec(t, `create policy polite on realtime.messages as restrictive for insert with check (event is distinct from 'rude')`)
		sender := s.user(t, e2e.UserA).Join(t.Name(), private)
		notPersisted(t, persist(sender, "rude", "true", `{}`))
		persist(sender, "kind", "true", `{}`).OK(t)
	})
}
