package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	natsd "github.com/nats-io/nats-server/v2/server"
	"golang.org/x/sync/errgroup"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

// commit makes the events 2n and 2n+1 of the feed: a row change and a broadcast.
const commit = `
	with added as (insert into t (id) values (2 * $1::int) returning id)
	select realtime.send(jsonb_build_object('n', id + 1), 'tick', 'feed', false) from added`

// feed is the payload of a join that resumes from a cursor, or from nothing if that is nil.
func feed(cursor any) e2e.JSON {
	return e2e.JSON{"resume_from": cursor, "config": e2e.JSON{"postgres_changes": []e2e.JSON{{"event": "*", "table": "t"}}}}
}

// feedEvent returns an event's number and cursor, or nothing for any other frame.
func feedEvent(frame e2e.Frame) (number, cursor string) {
	switch frame.Event {
	case "broadcast":
		return frame.Text("payload.n"), frame.Text("meta.cursor")
	case "postgres_changes":
		return frame.Text("data.record.id"), frame.Text("cursor")
	}
	return "", ""
}

func TestACursorResumesOnAnyNode(t *testing.T) {
	t.Parallel()
	db, broker := testdb.New(t), startBroker(t, &natsd.Options{})
	db.Exec(t, e2e.Table)
	nodes := startNodes(t, db, broker.url(), broker.url())
	user := e2e.Options{Key: e2e.User(e2e.UserA)}
	first := nodes[0].Connect(t, user).Join("feed", feed(nil))
	for n := range 10 {
		db.Exec(t, commit, n)
	}
	var cursors []string
	for range 20 {
		_, cursor := feedEvent(first.Next("broadcast", "postgres_changes"))
		cursors = append(cursors, cursor)
	}
	nodes[0].Kill()

	for _, node := range []*e2e.Server{nodes[1], e2e.Serve(t, db.URL, "--nats-url", broker.url())} {
		for _, last := range []int{4, 7} { // within a transaction, and at its end
			ch := node.Connect(t, user).Join("feed", feed(cursors[last]))
			ch.Joined.Expect(t, "response.resumed", `true`)
			for n := last + 1; n < len(cursors); n++ {
				if number, cursor := feedEvent(ch.Next("broadcast", "postgres_changes")); number != fmt.Sprint(n) || cursor != cursors[n] {
					t.Fatalf("got event %s at %s, want %d at %s", number, cursor, n, cursors[n])
				}
			}
		}
	}
}

// follower reads the feed, and moves to the next node whenever its own goes away.
type follower struct {
	nodes  []*e2e.Server
	at     int
	cursor any
	seen   atomic.Int64
	joins  atomic.Int64
}

func (f *follower) run(ctx context.Context, t *testing.T) error {
	for ; ctx.Err() == nil; f.at = (f.at + 1) % len(f.nodes) {
		if client, err := f.nodes[f.at].Dial(t, e2e.Options{Key: e2e.User(e2e.UserA)}); err == nil {
			if err := f.read(ctx, client); err != nil {
				return err
			}
		}
	}
	return nil
}

// read returns nil when the connection ends, and an error at anything lost, repeated or refused.
func (f *follower) read(ctx context.Context, client *e2e.Client) error {
	defer client.Close()
	client.StartJoin("feed", feed(f.cursor))
	for {
		frame, err := client.Receive(ctx, nil)
		if err != nil {
			return nil
		}
		switch number, cursor := feedEvent(frame); {
		case frame.Text("status") == "error":
			return errors.New(frame.String())
		case frame.Event == "phx_reply" && f.cursor != nil && frame.Text("response.resumed") != "true":
			return fmt.Errorf("node %d does not resume: %s", f.at, frame)
		case frame.Event == "phx_reply":
			f.cursor = frame.Text("response.cursor")
			f.joins.Add(1)
		case number == "":
		case number != fmt.Sprint(f.seen.Load()):
			return fmt.Errorf("node %d sends event %s, want %d", f.at, number, f.seen.Load())
		default:
			f.cursor = cursor
			f.seen.Add(1)
		}
	}
}

func TestARollingRestartLosesNoDatabaseEvent(t *testing.T) {
	t.Parallel()
	db, broker := testdb.New(t), startBroker(t, &natsd.Options{})
	db.Exec(t, e2e.Table)
	nodes := startNodes(t, db, broker.url(), broker.url(), broker.url())
	ctx, stop := context.WithCancel(t.Context())
	group, ctx := errgroup.WithContext(ctx)
	defer func() {
		stop()
		if err := group.Wait(); err != nil {
			t.Error(err)
		}
	}()
	followers := make([]*follower, 9)
	for n := range followers {
		followers[n] = &follower{nodes: nodes, at: n % len(nodes)}
		group.Go(func() error { return followers[n].run(ctx, t) })
	}
	awaitAll := func(what string, done func(*follower) bool) {
		for _, f := range followers {
			e2e.Eventually(t, what, func() bool { return ctx.Err() != nil || done(f) })
		}
	}
	awaitAll("the first join", func(f *follower) bool { return f.joins.Load() > 0 })

	var committed atomic.Int64
	group.Go(func() error {
		pace := time.NewTicker(10 * time.Millisecond)
		defer pace.Stop()
		for n := 0; ctx.Err() == nil; n++ {
			if _, err := db.Pool.Exec(t.Context(), commit, n); err != nil {
				return err
			}
			committed.Add(2)
			<-pace.C
		}
		return nil
	})
	catchUp := func() {
		target := committed.Load() + 20
		awaitAll("the followers to catch up", func(f *follower) bool { return f.seen.Load() >= target })
	}
	catchUp()
	for _, node := range nodes {
		node.Restart(t)
		catchUp()
	}
	// By now every follower is on the first node, which has restarted.
	nodes[0].Kill()
	catchUp()
	awaitAll("two resumes each", func(f *follower) bool { return f.joins.Load() >= 3 })
	t.Logf("%d events were committed", committed.Load())
}
