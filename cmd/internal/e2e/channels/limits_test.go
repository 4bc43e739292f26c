package channels

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgrealtime/cmd/internal/e2e"
)

func bindings(count int, filter string) e2e.JSON {
	list := make([]e2e.JSON, count)
	for i := range list {
		list[i] = e2e.JSON{"event": "*", "table": "t", "filter": filter}
	}
	return e2e.JSON{"config": e2e.JSON{"postgres_changes": list, "postgres_changes_options": e2e.JSON{"wait": true}}}
}

func inFilter(count int) string { return "id=in.(" + strings.Join(numbered(1, count), ",") + ")" }

func TestSizeAndCountLimits(t *testing.T) {
	t.Parallel()
	for name, limit := range map[string]struct {
		flags                                            string
		message, depth, presence, channels, bindings, in int
	}{
		"by default": {"", 4 << 20, 1000, 64 << 10, 1000, 100, 1000},
		"by flags": {
			"--max-message-bytes 8KiB --max-json-depth 20 --max-presence-bytes 500 --max-channels 3 --max-bindings 2 --max-in-values 4",
			8 << 10, 20, 500, 3, 2, 4,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, strings.Fields(limit.flags)...)
			s.db.Exec(t, e2e.Table)

			t.Run("message", func(t *testing.T) {
				peer, ch := s.anon(t).Join(t.Name(), public), s.anon(t).Join(t.Name(), public)
				ch.Broadcast("fits", filler(limit.message-300))
				hears(t, peer, "fits")
				ch.Broadcast("too large", filler(limit.message))
				mentions(t, complaint(t, ch.Client), "max-message-bytes")
				token := e2e.Token("anon", "")
				// Asking first keeps an early refusal from racing with the upload.
				header := map[string]string{"apikey": token, "Content-Type": "application/json", "Expect": "100-continue"}
				response := e2e.Fetch(t, http.MethodPost, s.URL(eventPath(t, "too large")), header, []byte(filler(limit.message)))
				mentions(t, failed(t, response, http.StatusRequestEntityTooLarge), "max-message-bytes")
				accepted(t, s.Post(t, eventPath(t, "fits too"), token, filler(limit.message-300)))
				hears(t, peer, "fits too")
			})

			t.Run("depth", func(t *testing.T) {
				peer := s.anon(t).Join(t.Name(), public)
				for _, push := range []func(*e2e.Channel, string){
					func(ch *e2e.Channel, payload string) { ch.Broadcast("e", payload) },
					func(ch *e2e.Channel, payload string) {
						ch.PushBinary(e2e.BinaryPush{Event: "e", JSON: true, Payload: []byte(payload)})
					},
				} {
					ch := s.anon(t).Join(t.Name(), public)
					push(ch, nested(limit.depth-3))
					hears(t, peer, "e").Expect(t, "payload", nested(limit.depth-3))
					push(ch, nested(limit.depth+1))
					mentions(t, complaint(t, ch.Client), "max-json-depth")
				}
				brackets := strconv.Quote(`\"` + strings.Repeat("[{", limit.depth))
				s.anon(t).Join(t.Name(), public).Broadcast("brackets in a string", brackets)
				hears(t, peer, "brackets in a string")
			})

			t.Run("presence", func(t *testing.T) {
				ch := s.anon(t).Join(t.Name(), public)
				mentions(t, refused(t, ch.Track(filler(limit.presence)), ""), "max-presence-bytes")
				ch.Track(filler(limit.presence - 20)).OK(t)
			})

			t.Run("channels", func(t *testing.T) {
				c := s.anon(t)
				var last *e2e.Channel
				for _, topic := range numbered(1, limit.channels) {
					last = c.Join(topic, public)
				}
				mentions(t, refused(t, c.TryJoin("extra", public).Joined, ""), "max-channels")
				c.Join("1", public)
				last.Call("phx_leave", nil).OK(t)
				c.Join("extra", public)
			})

			t.Run("bindings", func(t *testing.T) {
				c := s.user(t, e2e.UserA)
				mentions(t, refused(t, c.TryJoin(t.Name(), bindings(limit.bindings+1, "id=eq.1")).Joined, ""), "max-bindings")
				c.Join(t.Name(), bindings(limit.bindings, "id=eq.1"))
			})

			t.Run("in values", func(t *testing.T) {
				c := s.user(t, e2e.UserA)
				mentions(t, refused(t, c.TryJoin(t.Name(), bindings(1, inFilter(limit.in+1))).Joined, ""), "max-in-values")
				c.Join(t.Name(), bindings(1, inFilter(limit.in)))
			})

			t.Run("names", func(t *testing.T) {
				c := s.anon(t)
				longest := strings.Repeat("é", 127) + "x"
				mentions(t, refused(t, c.TryJoin(longest+"x", public).Joined, ""), "255")
				ch := c.Join(longest, publicSelf)
				mentions(t, refused(t, say(ch, longest+"x"), ""), "255")
				ch.PushBinary(e2e.BinaryPush{Event: longest, Payload: []byte{1}})
				hears(t, ch, longest)
			})
		})
	}
}

func TestRatesSlowAndDoNotDrop(t *testing.T) {
	t.Parallel()
	// Three seconds' worth cannot pass in under one, even with a second's burst.
	const rate, count = 30, 90
	slowed := func(t *testing.T, began time.Time) {
		t.Helper()
		if took := time.Since(began); took < time.Second {
			t.Errorf("%d at %d a second passed in %s", count, rate, took)
		}
	}

	t.Run("messages", func(t *testing.T) {
		t.Parallel()
		s := start(t, "--max-messages-per-second", strconv.Itoa(rate))
		peer, ch := s.anon(t).Join("room", public), s.anon(t).Join("room", public)
		began := time.Now()
		for _, event := range numbered(1, count) {
			ch.Broadcast(event, `{}`)
		}
		hears(t, peer, numbered(1, count)...)
		slowed(t, began)
	})

	t.Run("joins", func(t *testing.T) {
		t.Parallel()
		c := start(t, "--max-joins-per-second", strconv.Itoa(rate)).anon(t)
		began := time.Now()
		var channels []*e2e.Channel
		for _, topic := range numbered(1, count) {
			channels = append(channels, c.StartJoin(topic, public))
		}
		for _, ch := range channels {
			c.Reply(ch.JoinRef).OK(t)
		}
		slowed(t, began)
	})
}

func TestPersistLimitsArePerUser(t *testing.T) {
	t.Parallel()
	for flag, value := range map[string]string{"max-persists-per-second": "2", "max-persist-bytes-per-second": "2500"} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			s := start(t, "--"+flag, value)
			s.allow(t, e2e.UserA)
			s.allow(t, e2e.UserB)
			// One push on each of many connections passes a limit only if that is per user.
			var channels []*e2e.Channel
			for range 20 {
				channels = append(channels, s.user(t, e2e.UserA).Join(t.Name(), private))
			}
			var refs []string
			for _, ch := range channels {
				refs = append(refs, ch.PushBinary(e2e.BinaryPush{Event: "e", Metadata: `{"persist": true}`, Payload: make([]byte, 1000)}))
			}
			kept := 0
			for i, ch := range channels {
				if reply := ch.Client.Reply(refs[i]); reply.Text("status") == "ok" {
					kept++
				} else {
					mentions(t, notPersisted(t, reply), flag)
				}
			}
			if stored := s.stored(t); kept == 0 || kept == len(channels) || stored != kept {
				t.Errorf("of %d, %d were acknowledged and %d stored", len(channels), kept, stored)
			}
			persist(s.user(t, e2e.UserB).Join(t.Name(), private), "e", "true", filler(1000)).OK(t)
		})
	}
}

func TestConnectionLimit(t *testing.T) {
	t.Parallel()
	s := start(t, "--max-connections", "2")
	for range 3 {
		failed(t, upgrade(t, s, "apikey=refused-ones-do-not-count"), http.StatusUnauthorized)
	}
	first, second := s.anon(t), s.anon(t)
	mentions(t, failed(t, upgrade(t, s, "apikey="+e2e.Token("anon", "")), http.StatusTooManyRequests), "max-connections")
	second.Heartbeat()
	first.Close()
	e2e.Eventually(t, "room for a connection", func() bool {
		_, err := s.Dial(t, e2e.Options{})
		return err == nil
	})
}

func TestAStalledClientIsClosed(t *testing.T) {
	t.Parallel()
	s := start(t, "--stall-timeout", "2s")
	stalled, sender := s.anon(t).Join("room", public), s.anon(t).Join("room", public)
	stalled.Client.Pause()
	// More than the kernel buffers on loopback.
	for range 24 {
		sender.Client.Reply(sender.PushBinary(e2e.BinaryPush{Event: "e", Payload: make([]byte, 1<<20)})).OK(t)
	}
	e2e.Eventually(t, "the stalled client to be dropped", func() bool { return s.Metric(t, "pgrealtime_connections") == 1 })
	stalled.Client.Resume()
	stalled.Client.WaitClosed()
	sender.Client.Heartbeat()
}

func TestASlowPolicyCostsOnlyItsUser(t *testing.T) {
	t.Parallel()
	s := start(t, "--check-timeout", "2s")
	s.allow(t, e2e.UserA)
	s.allow(t, e2e.UserB)
	s.db.Exec(t, fmt.Sprintf(`create policy slow on realtime.messages as restrictive for select
		using (case when auth.uid() = '%s' then pg_sleep(600) is not null else true end)`, e2e.UserA))
	c := s.user(t, e2e.UserA)
	slow := c.StartJoin(t.Name(), private)
	s.user(t, e2e.UserB).Join(t.Name(), private)
	mentions(t, refused(t, c.Reply(slow.JoinRef), ""), "check-timeout")
	c.Heartbeat()
	e2e.Eventually(t, "the policy's query to end", func() bool {
		var sleeping bool
		err := s.db.Pool.QueryRow(t.Context(), `select exists (select from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep')`).Scan(&sleeping)
		return err == nil && !sleeping
	})
}
