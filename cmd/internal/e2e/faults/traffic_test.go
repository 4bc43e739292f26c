package faults

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/cmd/internal/e2e/feed"
)

// ledgerSQL records the commit order without the server's help. A transaction takes its number
// last, and holds the counter's lock until it has committed.
const ledgerSQL = `
	create table counter as select 0::bigint n;
	create table ledger (n bigint primary key, entries jsonb);`

var rooms = []string{"red", "green"}

// transaction is SQL in the making, and what it will have committed.
type transaction struct {
	statements []string
	entries    []entry
}

func (x *transaction) add(e entry) {
	sql := fmt.Sprintf(`select realtime.send('{"n": %d}', 'tick', '%s')`, e.ID, e.Room)
	if e.Owner != "" {
		sql = fmt.Sprintf(`insert into t (id, owner) values (%d, '%s')`, e.ID, e.Owner)
	} else if e.Revoked != "" {
		sql = fmt.Sprintf(`delete from members where member = '%[1]s'; select realtime.reauthorize(sub => '%[1]s')`, e.Revoked)
	}
	x.statements, x.entries = append(x.statements, sql), append(x.entries, e)
}

func (x *transaction) sql(end string) string {
	entries, _ := json.Marshal(x.entries)
	return fmt.Sprintf(`begin; %s; with next as (update counter set n = n + 1 returning n) insert into ledger select n, '%s' from next; %s`,
		strings.Join(x.statements, "; "), entries, end)
}

// write commits and rolls back until ctx ends. The ledger tells what became of a transaction that a
// fault cut short.
func (r *run) write(ctx context.Context, random *rand.Rand) {
	pace := time.NewTicker(40 * time.Millisecond)
	defer pace.Stop()
	for ; ctx.Err() == nil; <-pace.C {
		r.writing.RLock()
		x := &transaction{}
		count := 1 + random.IntN(4)
		if random.IntN(400) == 0 {
			count = 600 // More than the stream takes in at once.
		}
		for range count {
			e := entry{ID: r.ids.Add(1), Room: rooms[random.IntN(len(rooms))]}
			if random.IntN(2) == 0 {
				e.Room, e.Owner = "", r.seats[random.IntN(len(r.seats))].Load().user
			}
			x.add(e)
			if last := len(x.entries) - 1; last > 0 && random.IntN(10) == 0 {
				sql := &x.statements[len(x.statements)-1]
				*sql, x.entries = "savepoint s; "+*sql+"; rollback to s", x.entries[:last]
			}
		}
		end := "commit"
		if random.IntN(5) == 0 {
			end = "rollback"
		}
		if _, err := r.site.Pool.Exec(r.t.Context(), x.sql(end)); err == nil && end == "rollback" {
			r.rollbacks.Add(1)
		}
		r.writing.RUnlock()
	}
}

// client is a user who follows one room, and resumes whenever the channel or the connection ends.
type client struct {
	*run
	user, room string
	rows       bool
	// offline keeps it from connecting.
	offline    sync.Mutex
	connection atomic.Pointer[e2e.Client]
	cursor     string

	mu     sync.Mutex
	saw    []sighting
	newest int64 // The greatest ID that it saw.
	ended  bool
}

func (c *client) follow(ctx context.Context) {
	retry := time.NewTicker(50 * time.Millisecond)
	defer retry.Stop()
	for ; ctx.Err() == nil && !c.state().ended; <-retry.C {
		c.offline.Lock()
		connection, err := c.server.Dial(c.t, e2e.Options{})
		if err == nil {
			c.connection.Store(connection)
		}
		c.offline.Unlock()
		if err != nil {
			continue
		}
		for c.listen(ctx, connection) {
			<-retry.C
		}
		connection.Close()
	}
}

// listen joins, and reads until the channel ends. It reports whether to join again.
func (c *client) listen(ctx context.Context, connection *e2e.Client) bool {
	from := c.cursor
	connection.StartJoin(c.room, feed.Options{From: c.sabotage.cursor(from), Rows: c.rows, Private: true, User: c.user}.Payload())
	for {
		f, err := connection.Receive(ctx, nil)
		if err != nil {
			return false
		}
		var p struct {
			Status, Cursor string
			Response       struct {
				Cursor, Reason string
				Resumed        bool
			}
			Meta    struct{ Cursor string }
			Payload struct{ N int64 }
			Data    struct{ Record struct{ ID int64 } }
		}
		if err := json.Unmarshal(f.Payload, &p); err != nil {
			c.t.Errorf("%v in %s", err, f)
		}
		if c.sabotage != staleCursor || c.cursor == "" {
			c.cursor = cmp.Or(p.Cursor, p.Meta.Cursor, p.Response.Cursor, c.cursor)
		}
		switch {
		case f.Event == "broadcast" || f.Event == "postgres_changes":
			id := p.Payload.N + p.Data.Record.ID
			c.note(func() { c.saw, c.newest = append(c.saw, sighting{event: id}), max(c.newest, id) })
		case f.Event == "phx_close" || p.Response.Reason == "private_unauthorized":
			c.note(func() { c.ended = true })
			return false
		case f.Event == "phx_error" || f.Event == "phx_reply" && p.Status != "ok":
			return true
		case f.Event != "phx_reply":
		case p.Response.Resumed || c.sabotage == noCursor && from != "":
			c.resumes.Add(1)
		default:
			c.note(func() { c.saw = append(c.saw, sighting{liveFrom: c.ids.Load() + 1}) })
			if from != "" {
				c.gaps.Add(1)
			}
		}
	}
}

func (c *client) note(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

type progress struct {
	newest int64
	ended  bool
}

func (c *client) state() progress {
	c.mu.Lock()
	defer c.mu.Unlock()
	return progress{c.newest, c.ended}
}

// sabotage is a way to break resume in the client, which the checker has to notice.
type sabotage int

const (
	honest sabotage = iota
	// staleCursor resumes from the first cursor every time.
	staleCursor
	// noCursor joins afresh and takes that for resumed.
	noCursor
)

func (s sabotage) cursor(cursor string) string {
	if s == noCursor {
		return ""
	}
	return cursor
}
