package changes

import (
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

const (
	keyOnly = `{"type": "DELETE", "old_record": {"id": 1}}`
	// cascade lets the deletion of a row of t remove the membership that admitted A to it.
	cascade = `
		create table members (room bigint references t on delete cascade, member uuid);
		grant select on members to authenticated;
		alter table t enable row level security;
		create policy member on t for select using (exists (select from members m where m.room = t.id and m.member = auth.uid()));
		insert into t (id, body) values (1, 'secret');
		insert into members values (1, '$A')`
)

func TestDeletes(t *testing.T) {
	t.Parallel()
	s := start(t)

	t.Run("without FULL the key goes to all who have a grant and a policy", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.OwnerRLS, `alter policy owner on t to authenticated; grant select on t to anon`, `insert into t values (1, '$A', 1)`)
		a, b := s.subscribe(t, e2e.UserA, everything), s.subscribe(t, e2e.UserB, everything)
		noPolicy := s.join(t, e2e.Options{}, everything)
		noGrant := s.join(t, e2e.Options{Key: e2e.Token("service_role", "")}, everything)
		s.exec(t, `delete from t`)
		a.expect(t, keyOnly)
		b.expect(t, keyOnly)
		noPolicy.expect(t)
		noGrant.expect(t)
	})

	t.Run("without FULL only filters on the key match", func(t *testing.T) {
		s.reset(t, e2e.Table, `insert into t values (1, '$A', 1)`)
		sub := s.subscribe(t, e2e.UserA, filtered("id=eq.1"), filtered("id=eq.2"), filtered("room=eq.1"), filtered("room=is.null"),
			filtered("room=not.eq.2"), filtered("room=isdistinct.2"), filtered("id=lt.2"))
		s.WaitLog(t, "WARN", "REPLICA IDENTITY FULL")
		s.exec(t, `delete from t`)
		e2e.Equal(t, sub.matched(t, sub.expect(t, keyOnly)[0]), `[0, 6]`)
	})

	t.Run("under FULL filters apply", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.Full, `insert into t values (1, '$A', 1), (2, '$A', 2)`)
		sub := s.subscribe(t, e2e.UserA, filtered("room=eq.2"))
		s.exec(t, `delete from t`)
		sub.expect(t, `{"type": "DELETE", "old_record.id": 2, "old_record.room": 2}`)
	})

	t.Run("a cascade", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.Full, cascade)
		a, b := s.subscribe(t, e2e.UserA, everything), s.subscribe(t, e2e.UserB, everything)
		probing := s.subscribe(t, e2e.UserB, filtered("body=eq.secret"))
		s.exec(t, `delete from t`)
		a.expect(t, `{"type": "DELETE", "old_record.id": 1}`)
		b.expect(t, keyOnly)
		probing.expect(t)
	})

	t.Run("a replica identity that is not the key", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.OwnerRLS, `insert into t (id, owner, body) values (1, '$A', 'secret')`,
			`alter table t alter body set not null; create unique index by_body on t (body); alter table t replica identity using index by_body`)
		b := s.subscribe(t, e2e.UserB, everything)
		s.exec(t, `update t set owner = '$B', body = 'open'`, `update t set owner = '$A', body = 'secret'`, `delete from t`)
		never(t, "secret", b.changes(t))
	})
}

func TestStrictDeletes(t *testing.T) {
	t.Parallel()
	s := start(t, "--strict-deletes")
	const row = `insert into t values (1, '$A')`
	for name, test := range map[string]struct {
		setup        string
		wantA, wantB []string
	}{
		"no RLS":                    {row, []string{keyOnly}, []string{keyOnly}},
		"a policy on a lost column": {e2e.OwnerRLS + row, nil, nil},
		"a policy that passes on NULL": {
			`alter table t enable row level security; create policy p on t using (owner is null or owner = auth.uid());` + row, nil, nil,
		},
		"a policy on the key": {
			`alter table t enable row level security; create policy p on t using (id = 1 and auth.uid() = '$A');` + row, []string{keyOnly}, nil,
		},
		"FULL":      {e2e.OwnerRLS + e2e.Full + row, []string{`{"old_record.owner": "$A"}`}, nil},
		"a cascade": {e2e.Full + cascade, nil, nil},
	} {
		t.Run(name, func(t *testing.T) {
			s.reset(t, e2e.Table, test.setup)
			a, b := s.subscribe(t, e2e.UserA, everything), s.subscribe(t, e2e.UserB, everything)
			s.exec(t, `delete from t`)
			a.expect(t, test.wantA...)
			b.expect(t, test.wantB...)
		})
	}
}

func TestScope(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.exec(t, e2e.Table, e2e.OwnerRLS, e2e.Full)
	scoped := func(scope string) subscription {
		return s.subscribe(t, e2e.UserA, `{"event": "*", "table": "t", "filter": "status=eq.open", "scope": "`+scope+`"}`)
	}
	all, in, out, plain := scoped("all"), scoped("in"), scoped("out"), s.subscribe(t, e2e.UserA, filtered("status=eq.open"))
	const left = `{"scope": "out", "type": "DELETE", "record": {}, "old_record": {"id": 1, "owner": "$A", "room": 2, "status": "open", "body": "old"}}`

	for _, step := range []struct{ write, in, out string }{
		{write: `insert into t values (1, '$A', 1, 'open', 'old')`, in: "INSERT"},
		{write: `update t set room = 2`, in: "UPDATE"},
		{write: `update t set status = 'closed', body = 'unseen'`, out: left},
		{write: `update t set room = 2`},
		{write: `update t set status = 'open', body = 'old'`, in: "UPDATE"},
		{write: `update t set owner = '$B', body = 'unseen'`, out: left},
		{write: `update t set status = 'closed'`},
		{write: `update t set owner = '$A', status = 'open', body = 'old'`, in: "UPDATE"},
	} {
		t.Log(step.write)
		s.exec(t, step.write)
		var entered, unscoped, gone []string
		if step.in != "" {
			entered, unscoped = []string{`{"scope": "in", "type": "` + step.in + `"}`}, []string{`{"type": "` + step.in + `"}`}
		}
		if step.out != "" {
			gone = []string{step.out}
		}
		all.expect(t, append(entered, gone...)...)
		in.expect(t, entered...)
		never(t, "unseen", out.expect(t, gone...))
		plain.expect(t, unscoped...)
	}

	s.exec(t, `delete from t`)
	all.expect(t, left)
	in.expect(t)
	out.expect(t, left)
}
