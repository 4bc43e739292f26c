package policies

import (
	"context"
	"errors"
	"testing"
	"time"

	"pgrealtime/sql/localdb/testdb"
)

func cause(err error) Cause {
	if denial, ok := errors.AsType[*Denial](err); ok {
		return denial.Cause
	}
	return Cause("not denied")
}

// answerTogether puts the identities' checks into one batch.
func answerTogether(t *testing.T, judge *Judge, ids ...*Identity) []error {
	t.Helper()
	var requests []*topicRequest
	for _, id := range ids {
		requests = append(requests, &topicRequest{identity: id, topic: "room", action: Read, extension: Broadcast})
	}
	judge.answerTopics(t.Context(), Patient, requests)
	var errs []error
	for _, request := range requests {
		errs = append(errs, request.err)
	}
	return errs
}

func TestWhatAFunctionKeepsInASettingStaysWithItsUser(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, `create function cached_uid() returns text language sql as $$
			select coalesce(nullif(current_setting('app.uid', true), ''), set_config('app.uid', auth.uid()::text, true)) $$;
		create policy p on realtime.messages using (cached_uid() = '`+userA+`')`)
	errs := answerTogether(t, newTestJudge(t, db, time.Minute), identity("authenticated", userA), identity("authenticated", userB))
	if errs[0] != nil || cause(errs[1]) != PolicyFalse {
		t.Fatalf("A: %v; B: %v", errs[0], errs[1])
	}
}

func TestAnErrorInABatchIsOnlyItsOwners(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, `create policy p on realtime.messages using (auth.uid() is not null)`)
	good := identity("authenticated", userA)
	errs := answerTogether(t, newTestJudge(t, db, time.Minute),
		good, identity("authenticated", "no uuid"), good, newIdentity("authenticated", "\x00", "{}", "{}"), good)
	for i, err := range errs {
		if i%2 == 0 && err != nil || i%2 == 1 && cause(err) != PolicyError {
			t.Errorf("check %d: %v", i, err)
		}
	}
}

func TestChecksCannotWrite(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, `create table log (n int); create schema hidden; create table guarded (); alter table guarded enable row level security;
		grant select on guarded to public;
		create function hidden.scribble() returns boolean security definer language sql as 'insert into public.log values (1) returning true';
		create policy p on realtime.messages using (exists (select from guarded) or hidden.scribble())`)
	err := newTestJudge(t, db, time.Minute).Authorize(t.Context(), identity("authenticated", userA), "room", Read, Broadcast)
	if state := SQLState(err); state != "25006" {
		t.Fatalf("want a refusal to write in a read-only transaction, got %v (%s)", err, state)
	}
}

func TestASleepingPolicyTimesOutAndIsRemembered(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, `create policy p on realtime.messages using (case when auth.uid() = '`+userA+`' then pg_sleep(600) is null else true end)`)
	judge, sleeper := newTestJudge(t, db, time.Second), identity("authenticated", userA)
	if err := judge.Authorize(t.Context(), sleeper, "room", Read, Broadcast); !errors.Is(err, ErrTimeout) {
		t.Fatalf("the sleeper got %v", err)
	}
	if !judge.Slow(sleeper) {
		t.Error("the sleeper would hold up the next batch too")
	}
	if err := judge.Authorize(t.Context(), identity("authenticated", userB), "room", Read, Broadcast); err != nil {
		t.Fatalf("the other user got %v", err)
	}
}

func TestALockIsAPassingFault(t *testing.T) {
	t.Parallel()
	ctx, db := t.Context(), testdb.New(t)
	db.Exec(t, `create table members (); insert into members default values; grant select on members to public;
		create policy p on realtime.messages using (exists (select from members))`)
	judge, id := newTestJudge(t, db, time.Minute), identity("authenticated", userA)
	tx, err := db.Pool.Begin(ctx)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = tx.Rollback(ctx) }()
	if _, err := tx.Exec(ctx, "lock table members"); err != nil {
		t.Fatal(err)
	}
	if err := judge.Authorize(ctx, id, "room", Read, Broadcast); !Passing(err) {
		t.Fatalf("under the lock: %v", err)
	}
	if err := errors.Join(tx.Rollback(ctx), judge.Authorize(ctx, id, "room", Read, Broadcast)); err != nil {
		t.Fatalf("after the lock: %v", err)
	}
}

func TestOneUserCannotFillAGate(t *testing.T) {
	t.Parallel()
	g := newGate(2, 1)
	leave, err := g.enter(t.Context(), "greedy")
	if err != nil {
		t.Fatal(err)
	}
	impatient, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if _, err := g.enter(impatient, "greedy"); err == nil {
		t.Fatal("one user took both places")
	}
	leaveOther, err := g.enter(t.Context(), "other")
	if err != nil {
		t.Fatal(err)
	}
	leave()
	leaveOther()
	if len(g.users) != 0 || len(g.all) != 0 {
		t.Fatalf("the gate keeps %d users and %d places", len(g.users), len(g.all))
	}
}
