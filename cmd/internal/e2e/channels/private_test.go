package channels

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

const (
	cannotRead  = "Unauthorized: You do not have permissions to read from this Channel topic: "
	cannotWrite = "Unauthorized: You do not have permissions to write to this Channel topic: "
)

func denied(t *testing.T, reply e2e.Frame, prefix string) {
	t.Helper()
	if message := refused(t, reply, "private_unauthorized"); !strings.HasPrefix(message, prefix) {
		t.Fatalf("want a message that starts %q, got %q", prefix, message)
	}
}

func TestTheLogTellsRefusalsApart(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	server := e2e.Serve(t, db.URL)
	c := server.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)})
	for _, step := range []struct{ cause, setup string }{
		{"no_policy", `create function hidden_check() returns boolean language plpgsql as $$ begin raise 'hidden detail'; end $$`},
		{"policy_false", `create policy hidden_name on realtime.messages for select using (false)`},
		{"policy_error", `alter policy hidden_name on realtime.messages using (hidden_check())`},
		{"no_grant", `alter policy hidden_name on realtime.messages using (true); revoke select on realtime.messages from authenticated`},
	} {
		db.Exec(t, step.setup)
		reply := c.TryJoin("realtime:room", private).Joined
		denied(t, reply, cannotRead+"room")
		if strings.Contains(string(reply.Payload), "hidden") {
			t.Errorf("the refusal tells of the policy: %s", reply)
		}
		server.WaitLog(t, "channel refused", "cause="+step.cause)
	}
	server.WaitLog(t, "hidden detail")
	db.Exec(t, `grant select on realtime.messages to authenticated`)
	c.Join("realtime:room", private)
}

func TestPrivateChannels(t *testing.T) {
	t.Parallel()
	s := start(t, "--log-level", "debug")

	t.Run("a member hears and a stranger is refused", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		member := s.user(t, e2e.UserA).Join("realtime:"+t.Name(), private)
		for _, c := range []*e2e.Client{s.user(t, e2e.UserB), s.anon(t)} {
			ch := c.TryJoin("realtime:"+t.Name(), private)
			denied(t, ch.Joined, cannotRead+t.Name())
			refused(t, say(ch, "uninvited"), "unmatched_topic")
			s.send(t, "secret", true)
			hears(t, member, "secret")
			c.Heartbeat()
			unheard(t, c, "broadcast")
		}
	})

	t.Run("a mismatch is logged and counted", func(t *testing.T) {
		const metric = "pgrealtime_privacy_mismatches_total"
		before := s.Metric(t, metric)
		ch := s.anon(t).Join("mismatched", public)
		s.db.Exec(t, `select realtime.send('{}', 'secret', 'mismatched', true), realtime.send('{}', 'marker', 'mismatched', false)`)
		hears(t, ch, "marker")
		e2e.Eventually(t, "the mismatch to count", func() bool { return s.Metric(t, metric) == before+1 })
		s.WaitLog(t, "DEBUG", "mismatched", "privacy mismatch")
	})

	t.Run("public and private never meet", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		open := s.anon(t).Join(t.Name(), `{"config": {"broadcast": {"ack": true, "self": true}, "presence": {"key": "open"}}}`)
		closed := s.user(t, e2e.UserA).Join(t.Name(), `{"config": {"private": true, "broadcast": {"ack": true, "self": true}, "presence": {"key": "closed"}}}`)
		say(open, "open").OK(t)
		say(closed, "closed").OK(t)
		open.Track(`{}`).OK(t)
		closed.Track(`{}`).OK(t)
		for range 2 {
			s.send(t, "open", false)
			s.send(t, "closed", true)
		}
		hears(t, open, "open", "open", "open")
		hears(t, closed, "closed", "closed", "closed")
		watch(t, open).until(t, `{"open": [{}]}`)
		watch(t, closed).until(t, `{"closed": [{}]}`)
	})

	t.Run("a reader cannot send or track", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		s.allow(t, e2e.UserB, readBroadcast, readPresence)
		member, reader := s.user(t, e2e.UserA).Join(t.Name(), privatePresent), s.user(t, e2e.UserB).Join(t.Name(), privatePresent)
		denied(t, say(reader, "text"), cannotWrite+t.Name())
		denied(t, reader.Client.Reply(reader.PushBinary(e2e.BinaryPush{Event: "bytes"})), cannotWrite+t.Name())
		denied(t, reader.Track(`{}`), cannotWrite+t.Name())
		s.send(t, "marker", true)
		hears(t, member, "marker")
		hears(t, reader, "marker")
		s.user(t, e2e.UserA).Join(t.Name(), privatePresent).Next("presence_state").Expect(t, "", `{}`)
	})

	t.Run("each extension is written by its own right", func(t *testing.T) {
		s.allow(t, e2e.UserA, readBroadcast, readPresence, writeBroadcast)
		s.allow(t, e2e.UserB, readBroadcast, readPresence, writePresence)
		a, b := s.user(t, e2e.UserA).Join(t.Name(), privatePresent), s.user(t, e2e.UserB).Join(t.Name(), privatePresent)
		say(a, "e").OK(t)
		denied(t, a.Track(`{}`), cannotWrite)
		b.Track(`{}`).OK(t)
		denied(t, say(b, "e"), cannotWrite)
	})

	t.Run("each extension is read by its own right", func(t *testing.T) {
		s.allow(t, e2e.UserA, readBroadcast)
		s.allow(t, e2e.UserB, readPresence)
		denied(t, s.user(t, e2e.UserB).TryJoin(t.Name(), private).Joined, cannotRead)
		listener := s.user(t, e2e.UserA).Join(t.Name(), privatePresent)
		watcher := watch(t, s.user(t, e2e.UserB).Join(t.Name(), privatePresent))
		service := s.Connect(t, e2e.Options{Key: e2e.Token("service_role", "")}).
			Join(t.Name(), `{"config": {"private": true, "broadcast": {"ack": true}, "presence": {"key": "k"}}}`)
		s.send(t, "from sql", true)
		hears(t, listener, "from sql")
		say(service, "from a client").OK(t)
		service.Track(`{}`).OK(t)
		watcher.until(t, `{"k": [{}]}`)
		say(service, "marker").OK(t)
		hears(t, listener, "from a client", "marker")
		unheard(t, listener.Client, "presence_state", "presence_diff")
		unheard(t, watcher.ch.Client, "broadcast")
	})

	t.Run("checks write nothing", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		ch := s.user(t, e2e.UserA).Join(t.Name(), privatePresent)
		say(ch, "e").OK(t)
		ch.Track(`{}`).OK(t)
		if count := s.stored(t); count != 0 {
			t.Errorf("%d messages are stored", count)
		}
	})

	t.Run("what policies see", func(t *testing.T) {
		s.db.Exec(t, `create policy settings on realtime.messages for select using (case when topic = 'it''s; --' then
			current_user = 'authenticated' and current_setting('role') = 'authenticated'
			and current_setting('request.jwt.claims')::jsonb #>> '{team,name}' = 'o''hara \ "x"'
			and current_setting('request.jwt.claim.sub') = '`+e2e.UserA+`'
			and current_setting('request.jwt.claim.role') = 'authenticated'
			and current_setting('request.headers')::jsonb = '{"x-tenant": "acme"}'
			and current_setting('realtime.topic') = topic and realtime.topic() = topic
			and private and extension = 'broadcast' end)`)
		token := e2e.Sign(e2e.JSON{"role": "authenticated", "sub": e2e.UserA, "team": e2e.JSON{"name": `o'hara \ "x"`}})
		header := http.Header{"X-Tenant": {"acme"}, "X-Api-Key": {token}, "Cookie": {"a=b"}, "Authorization": {"Bearer " + token}}
		s.Connect(t, e2e.Options{Key: token, Header: header}).Join("realtime:it's; --", private)
		header.Set("X-Tenant", "other")
		denied(t, s.Connect(t, e2e.Options{Key: token, Header: header}).TryJoin("realtime:it's; --", private).Joined, cannotRead)
	})

	t.Run("claims do not carry over", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		member, nobody := s.user(t, e2e.UserA), s.user(t, "")
		for range 20 {
			member.Join(t.Name(), private)
			denied(t, nobody.TryJoin(t.Name(), private).Joined, cannotRead)
		}
	})
}

func TestForbiddenRoles(t *testing.T) {
	t.Parallel()
	testdb.New(t) // Makes sure that the cluster has the three roles.
	db := testdb.Empty(t)
	address := must(url.Parse(db.URL))
	superuser, login := address.User.Username(), "login_"+db.Name
	db.Exec(t, `create role `+login+` login replication createrole password 'the password' in role anon, authenticated, service_role`)
	db.Exec(t, `alter database `+db.Name+` owner to `+login)
	address.User = url.UserPassword(login, "the password")
	server := e2e.Serve(t, address.String())
	db.Exec(t, `create policy everyone on realtime.messages using (true)`)
	db.Exec(t, e2e.Table)

	server.Connect(t, e2e.Options{}).Join("room", private)
	for _, role := range []string{"nobody_has_this_role", "none", superuser, login, `anon"; reset role; --`} {
		t.Run(role, func(t *testing.T) {
			token := e2e.Token(role, e2e.UserA)
			c := server.Connect(t, e2e.Options{Key: token})
			say(c.Join("open", public), "e").OK(t)
			refused(t, c.TryJoin("room", private).Joined, "")
			refused(t, c.TryJoin("rows", `{"config": {"postgres_changes": [{"event": "*", "table": "t"}], "postgres_changes_options": {"wait": true}}}`).Joined, "")
			failed(t, server.Post(t, "/api/broadcast/room/events/e?private=true", token, `{}`), http.StatusForbidden)
		})
	}
	server.WaitLog(t, "channel refused", "cause=bad_role")
}

func TestPrivateOnly(t *testing.T) {
	t.Parallel()
	s := start(t, "--private-only")
	s.allow(t, e2e.UserA)
	c := s.user(t, e2e.UserA)
	mentions(t, refused(t, c.TryJoin(t.Name(), public).Joined, ""), "private")
	c.Join(t.Name(), private)
}

func TestAnImmutableClaimsFunctionStillTellsUsersApart(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, `
		create function me() returns text immutable language sql as $$ select current_setting('request.jwt.claim.sub', true) $$;
		create policy own on realtime.messages for select using (topic = me())`)
	server := e2e.Serve(t, db.URL, "--pool-size", "4")
	a, b := server.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)}), server.Connect(t, e2e.Options{Key: e2e.User(e2e.UserB)})
	// Postgres moves to a cached plan after five runs of a statement.
	for range 20 {
		a.Join(e2e.UserA, private)
	}
	for range 20 {
		denied(t, b.TryJoin(e2e.UserA, private).Joined, cannotRead)
		b.Join(e2e.UserB, private)
	}
}

// Postgres resolves a policy's names when it is created, so its user needs no USAGE on their schema.
func TestAPolicyMayCallIntoASchemaWithoutUsage(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, `
		create schema hidden;
		create function hidden.is_me(who text) returns boolean stable language sql as 'select who = auth.uid()::text';
		create table rooms as select member from unnest(array['`+e2e.UserA+`', '`+e2e.UserB+`']) member;
		grant select on rooms to authenticated;
		alter table rooms enable row level security;
		create policy own on rooms using (member = auth.uid()::text);
		create policy p on realtime.messages using (false)`)
	server := e2e.Serve(t, db.URL)
	for _, policy := range []string{
		`hidden.is_me(realtime.topic())`,
		`hidden.is_me(auth.uid()::text) and realtime.topic() in (select member from rooms)`,
	} {
		t.Log(policy)
		db.Exec(t, `alter policy p on realtime.messages using (`+policy+`)`)
		c := server.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)})
		say(c.Join(e2e.UserA, private), "e").OK(t)
		denied(t, c.TryJoin(e2e.UserB, private).Joined, cannotRead)
	}
}
