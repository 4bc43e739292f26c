// Package testdb gives each test a real database of its own.
//
// A test package calls Main from its TestMain. Its tests then share one
// cluster, and with it roles and replication slots.
package testdb

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"pgrealtime/migrations"
	"pgrealtime/sql/localdb"
)

const (
	migratedTemplate = "migrated"
	setupTimeout     = 2 * time.Minute
)

// DB is a database that is dropped when its test ends.
type DB struct {
	URL    string // connects as the superuser
	Name   string
	Pool   *pgxpool.Pool
	Server *localdb.Server
}

var shared struct {
	once      sync.Once
	server    *localdb.Server
	err       error
	databases atomic.Int64
}

// Main runs the tests, stops the shared cluster if one was started, and
// returns the exit code.
func Main(m *testing.M) int {
	code := m.Run()
	if shared.server != nil {
		if err := shared.server.Stop(); err != nil {
			fmt.Fprintln(os.Stderr, "stop the test cluster:", err)
			return 1
		}
	}
	return code
}

// New returns a migrated database on the shared cluster.
func New(t testing.TB) *DB {
	t.Helper()
	return clone(t, migratedTemplate)
}

// Empty returns a database on the shared cluster with nothing installed. The
// roles anon, authenticated and service_role exist.
func Empty(t testing.TB) *DB {
	t.Helper()
	return clone(t, "template0")
}

// Isolated returns a migrated database on a cluster of its own, which the test
// may restart or reconfigure.
func Isolated(t testing.TB, settings map[string]string) *DB {
	t.Helper()
	db := Pristine(t, settings)
	if err := migrations.Up(t.Context(), db.URL); err != nil {
		t.Fatalf("migrate: %v", err)
	}
	return db
}

// Pristine is Isolated with nothing installed, not even the roles.
func Pristine(t testing.TB, settings map[string]string) *DB {
	t.Helper()
	server, err := start(t.Context(), settings)
	if err != nil {
		t.Fatalf("start a cluster: %v", err)
	}
	t.Cleanup(func() {
		if err := server.Stop(); err != nil {
			t.Errorf("stop the cluster: %v", err)
		}
	})
	if err := administer(server, "CREATE DATABASE test"); err != nil {
		t.Fatalf("create a database: %v", err)
	}
	return open(t, server, "test")
}

// Exec runs sql as the superuser and fails the test on an error. Without args,
// sql may hold several statements, which run as one transaction.
func (db *DB) Exec(t testing.TB, sql string, args ...any) {
	t.Helper()
	// Not the test's context, so that it works in cleanups too.
	ctx, cancel := context.WithTimeout(context.Background(), setupTimeout)
	defer cancel()
	if _, err := db.Pool.Exec(ctx, sql, args...); err != nil {
		t.Fatalf("%v\nin: %s", err, sql)
	}
}

// Value returns the one value that sql selects as the superuser.
func Value[T any](t testing.TB, db *DB, sql string, args ...any) T {
	t.Helper()
	var value T
	if err := db.Pool.QueryRow(t.Context(), sql, args...).Scan(&value); err != nil {
		t.Fatalf("%v\nin: %s", err, sql)
	}
	return value
}

func start(ctx context.Context, overrides map[string]string) (*localdb.Server, error) {
	settings := map[string]string{
		"fsync":                 "off",
		"full_page_writes":      "off",
		"max_connections":       "500",
		"max_replication_slots": "200",
		"max_wal_senders":       "100",
		"shared_buffers":        "64MB",
	}
	maps.Copy(settings, overrides)
	return localdb.Start(ctx, localdb.Options{Settings: settings})
}

func startShared() {
	ctx, cancel := context.WithTimeout(context.Background(), setupTimeout)
	defer cancel()
	if shared.server, shared.err = start(ctx, nil); shared.err != nil {
		return
	}
	if shared.err = administer(shared.server, "CREATE DATABASE "+migratedTemplate); shared.err == nil {
		shared.err = migrations.Up(ctx, shared.server.URL(migratedTemplate))
	}
}

func clone(t testing.TB, template string) *DB {
	t.Helper()
	if shared.once.Do(startShared); shared.err != nil {
		t.Fatalf("start the test cluster: %v", shared.err)
	}
	name := fmt.Sprintf("test_%d", shared.databases.Add(1))
	// FILE_COPY keeps the copy out of the WAL, which every test's stream reads.
	if err := administer(shared.server, "CREATE DATABASE "+name+" STRATEGY FILE_COPY TEMPLATE "+template); err != nil {
		t.Fatalf("create a database: %v", err)
	}
	t.Cleanup(func() {
		if err := drop(name); err != nil {
			t.Errorf("drop database %s: %v", name, err)
		}
	})
	return open(t, shared.server, name)
}

// drop first ends the sessions itself, because FORCE gives way to an active slot.
func drop(name string) error {
	return administer(shared.server,
		`DO $$ BEGIN ALTER DATABASE `+name+` ALLOW_CONNECTIONS false; EXCEPTION WHEN invalid_catalog_name THEN END $$`,
		`SELECT pg_terminate_backend(active_pid, 30000) FROM pg_replication_slots WHERE active AND database = '`+name+`'`,
		`DROP DATABASE IF EXISTS `+name+` WITH (FORCE)`)
}

func open(t testing.TB, server *localdb.Server, name string) *DB {
	t.Helper()
	db := &DB{URL: server.URL(name), Name: name, Server: server}
	var err error
	if db.Pool, err = pgxpool.New(context.Background(), db.URL+"&pool_max_conns=16"); err != nil {
		t.Fatalf("connect to %s: %v", name, err)
	}
	t.Cleanup(db.Pool.Close)
	return db
}

func administer(server *localdb.Server, statements ...string) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), setupTimeout)
	defer cancel()
	conn, err := pgx.Connect(ctx, server.URL("postgres"))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, conn.Close(ctx)) }()
	for _, sql := range statements {
		if _, err := conn.Exec(ctx, sql); err != nil {
			return err
		}
	}
	return nil
}
