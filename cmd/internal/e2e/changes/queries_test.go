package changes

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/url"
	"sync/atomic"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

// countStatements puts a proxy before a database, and returns the proxy's URL and the number of
// statements that have passed it.
func countStatements(t *testing.T, databaseURL string) (string, *atomic.Int64) {
	t.Helper()
	address := must(url.Parse(databaseURL))
	target := address.Host
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	count := new(atomic.Int64)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go relay(client, target, count)
		}
	}()
	address.Host, address.RawQuery = listener.Addr().String(), "sslmode=disable"
	return address.String(), count
}

func relay(client net.Conn, target string, count *atomic.Int64) {
	defer func() { _ = client.Close() }()
	database, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer func() { _ = database.Close() }()
	go func() {
		_, _ = io.Copy(client, database)
		_ = client.Close()
	}()
	const query, execute = 'Q', 'E'
	sent := io.TeeReader(client, database)
	// Every message has a kind and a length, but for the first, which has no kind.
	header := make([]byte, 5)
	for next := header[1:]; ; next = header {
		if _, err := io.ReadFull(sent, next); err != nil {
			return
		}
		if header[0] == query || header[0] == execute {
			count.Add(1)
		}
		if _, err := io.CopyN(io.Discard, sent, int64(binary.BigEndian.Uint32(header[1:]))-4); err != nil {
			return
		}
	}
}

func TestSubscriptionsCostTheDatabaseNothing(t *testing.T) {
	t.Parallel()
	const subscriptions, few = 1000, 60
	db := newDatabase(t, e2e.Table, e2e.OwnerRLS)
	proxy, statements := countStatements(t, db.URL)
	s := stack{e2e.Serve(t, proxy, "--idle-timeout", "4s"), db}
	storedRows := func() int64 {
		return testdb.Value[int64](t, db, `
			select sum((xpath('//count/text()', query_to_xml(format('select count(*) from %s', oid::regclass), false, false, '')))[1]::text::int)
			from pg_class where relkind = 'r' and relnamespace not in ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)`)
	}

	rows := storedRows()
	c := s.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)})
	channels := make([]*e2e.Channel, subscriptions)
	for i := range channels {
		channels[i] = c.Join(fmt.Sprint("room", i), joinPayload(filtered(fmt.Sprintf("room=in.(0,%d)", i))))
		channels[i].Next("system").OK(t)
	}
	if now := storedRows(); now != rows {
		t.Errorf("subscribing stored %d rows", now-rows)
	}

	// The server's pings are the clock: two of them take some seconds.
	before, pings := statements.Load(), c.Pings()
	e2e.Eventually(t, "two pings", func() bool { return c.Pings() >= pings+2 })
	if count := statements.Load() - before; count > few {
		t.Errorf("%d idle subscriptions caused %d statements", subscriptions, count)
	}

	before = statements.Load()
	s.exec(t, `insert into t values (1, '$A', 0)`)
	for _, ch := range channels {
		ch.Next("postgres_changes")
	}
	if count := statements.Load() - before; count == 0 || count > few {
		t.Errorf("one change for %d subscriptions of one identity caused %d statements", subscriptions, count)
	}
}
