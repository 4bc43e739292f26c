package channels

import (
	"fmt"
	"strconv"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

func TestJoining(t *testing.T) {
	t.Parallel()
	s := start(t)

	t.Run("one prefix is dropped and frames keep the spelling", func(t *testing.T) {
		c := s.anon(t)
		bare, prefixed := c.Join(t.Name(), public), c.Join("realtime:"+t.Name(), public)
		twice := c.Join("realtime:realtime:"+t.Name(), public)
		s.send(t, "from sql", false)
		hears(t, bare, "from sql")
		hears(t, prefixed, "from sql")
		say(bare, "from bare").OK(t)
		hears(t, prefixed, "from bare")
		say(prefixed, "from prefixed").OK(t)
		hears(t, bare, "from prefixed")
		say(s.anon(t).Join(twice.Topic, public), "marker").OK(t)
		hears(t, twice, "marker")
	})

	t.Run("any string is a topic", func(t *testing.T) {
		for _, version := range versions {
			c := s.Connect(t, e2e.Options{Version: version})
			for _, topic := range []string{" ", "*", "a.b.>", `"quoted" \ 'x'; --`, "line\nbreak\t\x01", "部屋 🙂", "%s %2F /", "<b>&\u2028"} {
				ch := c.Join(topic, publicSelf)
				s.db.Exec(t, `select realtime.send('{}', $1, $1, false)`, topic)
				hears(t, ch, topic)
				say(ch, topic).OK(t)
				hears(t, ch, topic)
			}
			c.Close()
		}
	})

	t.Run("empty topic", func(t *testing.T) {
		refused(t, s.anon(t).TryJoin("", public).Joined, "unmatched_topic")
	})

	t.Run("a push to a topic that is not joined", func(t *testing.T) {
		c := s.anon(t)
		for _, event := range []string{"broadcast", "presence", "access_token"} {
			refused(t, c.Reply(c.Push(t.Name(), event, nil)), "unmatched_topic")
		}
	})

	for n, payload := range []string{
		`{}`, `{"config": null}`, `{"config": {}}`,
		`{"config": {"broadcast": null, "presence": null, "postgres_changes": null, "private": null}, "access_token": null}`,
		`{"config": {"broadcast": {"self": null, "ack": null, "replay": null}, "presence": {"key": null, "enabled": null}}}`,
		`{"config": {"broadcast": {"future": 1}, "presence": {"future": []}, "future": {}, "postgres_changes": []}, "future": 1}`,
		`{"config": {"private": "FALSE"}}`,
	} {
		t.Run(fmt.Sprint("lenient config ", n), func(t *testing.T) {
			ch := s.anon(t).Join(t.Name(), payload)
			s.send(t, "heard", false)
			hears(t, ch, "heard")
		})
	}

	t.Run("booleans as strings", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		ch := s.user(t, e2e.UserA).Join(t.Name(), `{"config": {"private": "True", "broadcast": {"self": "TRUE", "ack": "true"}, "presence": {"enabled": "fAlSe"}}}`)
		say(ch, "own").OK(t)
		hears(t, ch, "own")
		s.send(t, "private", true)
		hears(t, ch, "private")
		unheard(t, ch.Client, "presence_state")
	})

	t.Run("malformed config", func(t *testing.T) {
		c := s.anon(t)
		for _, config := range []string{
			`7`, `[]`, `{"private": "yes"}`, `{"private": {}}`, `{"broadcast": 1}`, `{"broadcast": {"self": []}}`,
			`{"presence": "on"}`, `{"postgres_changes": {}}`, `{"postgres_changes": [1]}`,
			`{"private": true, "broadcast": {"replay": {"since": "yesterday"}}}`,
			`{"broadcast": {"replay": {"since": 0}}}`,
		} {
			t.Log(config)
			refused(t, c.TryJoin(t.Name(), `{"config": `+config+`}`).Joined, "invalid_join_payload")
		}
		c.Join(t.Name(), public)
	})

	t.Run("send only", func(t *testing.T) {
		c := s.anon(t)
		sender := c.Join(t.Name(), `{"config": {"broadcast": {"receive": false, "ack": true}}}`)
		beside := c.Join("realtime:"+t.Name(), public)
		say(sender, "out").OK(t)
		say(s.anon(t).Join(t.Name(), public), "from a client").OK(t)
		hears(t, beside, "out", "from a client")
		s.send(t, "from sql", false)
		s.send(t, "marker", false)
		hears(t, beside, "from sql", "marker")
		unheard(t, c, "broadcast")
	})

	t.Run("refs are echoed as sent", func(t *testing.T) {
		for _, version := range versions {
			c := s.Connect(t, e2e.Options{Version: version})
			for n, refs := range [][2]string{{`"j"`, `"r"`}, {`7`, `12345678901234567890`}, {`"1"`, `1`}, {`"é\""`, `"0"`}, {`null`, `"x"`}, {`null`, `null`}} {
				topic := fmt.Sprint(t.Name(), n)
				layout := `[%s,%s,%q,"phx_join",{}]`
				if version == e2e.V1 {
					layout = `{"join_ref":%s,"ref":%s,"topic":%q,"event":"phx_join","payload":{}}`
				}
				c.WriteText(fmt.Sprintf(layout, refs[0], refs[1], topic))
				reply := c.Wait("the reply", func(f e2e.Frame) bool { return f.Topic == topic }).OK(t)
				for i, got := range []string{reply.JoinRef, reply.Ref} {
					if got != refs[i] && (got != "" || refs[i] != "null") {
						t.Errorf("%s: sent the refs %s, got %s", version, refs, reply)
					}
				}
			}
		}
	})

	t.Run("absent refs", func(t *testing.T) {
		c := s.Connect(t, e2e.Options{Version: e2e.V1})
		c.WriteText(`{"topic":"no refs","event":"phx_join","payload":{"config":{"broadcast":{"self":true}}}}`)
		ch := &e2e.Channel{Client: c, Topic: "no refs"}
		ch.Next("phx_reply").OK(t)
		c.WriteText(`{"topic":"no refs","event":"broadcast","payload":{"event":"e"}}`)
		hears(t, ch, "e")
	})

	t.Run("a reply to a push has the join_ref", func(t *testing.T) {
		ch := s.anon(t).Join(t.Name(), public)
		for _, reply := range []e2e.Frame{say(ch, "e"), ch.Track(`{}`), ch.Client.Reply(ch.PushBinary(e2e.BinaryPush{Event: "e"}))} {
			if reply.JoinRef != strconv.Quote(ch.JoinRef) || reply.Topic != ch.Topic {
				t.Errorf("joined with %s, got %s", ch.JoinRef, reply)
			}
		}
	})

	t.Run("a push right behind its join", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		c := s.user(t, e2e.UserA)
		ch := c.StartJoin(t.Name(), privateSelf)
		say(ch, "eager").OK(t)
		c.Reply(ch.JoinRef).OK(t)
		hears(t, ch, "eager")
	})

	for _, version := range versions {
		t.Run("a second join closes the first on "+version, func(t *testing.T) {
			c := s.Connect(t, e2e.Options{Version: version})
			first, second := c.Join(t.Name(), public), c.Join(t.Name(), public)
			if closing := first.Next("phx_close"); closing.JoinRef != strconv.Quote(first.JoinRef) || closing.Ref == strconv.Quote(second.JoinRef) {
				t.Errorf("the first join was %s, got %s", first.JoinRef, closing)
			}
			s.send(t, "once", false)
			s.send(t, "marker", false)
			hears(t, second, "once", "marker")
		})

		t.Run("leaving on "+version, func(t *testing.T) {
			c := s.Connect(t, e2e.Options{Version: version})
			ch, beside := c.Join(t.Name(), public), c.Join("realtime:"+t.Name(), public)
			ref := ch.Push("phx_leave", nil)
			if reply := ch.Next().OK(t); reply.Event != "phx_reply" || reply.Ref != strconv.Quote(ref) {
				t.Fatalf("want the reply first, got %s", reply)
			}
			if closing := ch.Next(); closing.Event != "phx_close" || closing.JoinRef != strconv.Quote(ch.JoinRef) {
				t.Fatalf("want phx_close, got %s", closing)
			}
			s.send(t, "after", false)
			s.send(t, "marker", false)
			hears(t, beside, "after", "marker")
			unheard(t, c, "broadcast")
			refused(t, say(ch, "e"), "unmatched_topic")
		})
	}

	t.Run("subscribed means live", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		c := s.user(t, e2e.UserA)
		for n := range 50 {
			ch := c.Join(t.Name(), private)
			s.send(t, strconv.Itoa(n), true)
			hears(t, ch, strconv.Itoa(n))
		}
	})

	t.Run("replication_ready", func(t *testing.T) {
		s.anon(t).Join(t.Name(), `{"config": {"broadcast": {"replication_ready": true}}}`).Next("system").OK(t).
			Expect(t, "extension", `"system"`).Expect(t, "message", `"Replication connection established"`)
		plain := s.anon(t).Join(t.Name(), public)
		s.send(t, "marker", false)
		hears(t, plain, "marker")
		unheard(t, plain.Client, "system", "presence_state")
	})
}
