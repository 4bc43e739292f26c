package retention_test

import (
	"log/slog"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"pgrealtime/migrations"
	"pgrealtime/sql/localdb/testdb"
	"pgrealtime/worker/internal/retention"
)

const threeDays = 72 * time.Hour

var quiet = slog.New(slog.DiscardHandler)

func TestMain(m *testing.M) { os.Exit(testdb.Main(m)) }

func maintain(t *testing.T, db *testdb.DB, keep time.Duration) {
	t.Helper()
	if err := retention.Maintain(t.Context(), db.Pool, keep, quiet); err != nil {
		t.Fatal(err)
	}
}

// days lists the daily partitions as offsets from today.
func days(t *testing.T, db *testdb.DB) []int {
	t.Helper()
	return testdb.Value[[]int](t, db, `SELECT ARRAY(
		SELECT to_date(right(relname, 10), 'YYYY_MM_DD') - timezone('UTC', now())::date FROM pg_class
		WHERE relispartition AND relname ~ '^messages_[0-9_]{10}$' ORDER BY 1)`)
}

func addDay(t *testing.T, db *testdb.DB, offset int) {
	t.Helper()
	from := time.Now().UTC().AddDate(0, 0, offset)
	db.Exec(t, "CREATE TABLE realtime.messages_"+from.Format("2006_01_02")+" PARTITION OF realtime.messages FOR VALUES FROM ('"+
		from.Format(time.DateOnly)+"') TO ('"+from.AddDate(0, 0, 1).Format(time.DateOnly)+"')")
}

func store(t *testing.T, db *testdb.DB, event, age string, copies int) {
	t.Helper()
	db.Exec(t, `INSERT INTO realtime.messages (topic, extension, event, inserted_at)
		SELECT 'room', 'broadcast', $1, timezone('UTC', now()) - $2::text::interval FROM generate_series(1, $3::int)`, event, age, copies)
}

func wantEvents(t *testing.T, db *testdb.DB, want ...string) {
	t.Helper()
	if got := testdb.Value[[]string](t, db, "SELECT ARRAY(SELECT DISTINCT event FROM realtime.messages ORDER BY 1)"); !slices.Equal(got, want) {
		t.Errorf("stored events are %v, want %v", got, want)
	}
}

func wantDays(t *testing.T, db *testdb.DB, want ...int) {
	t.Helper()
	if got := days(t, db); !slices.Equal(got, want) {
		t.Errorf("partitions are for the days %v, want %v", got, want)
	}
}

func TestPartitionsAreMadeAheadInUTC(t *testing.T) {
	t.Parallel()
	for _, zone := range []string{"Pacific/Kiritimati", "Etc/GMT+12"} {
		db := testdb.New(t)
		db.Exec(t, "ALTER DATABASE "+db.Name+" SET timezone = '"+zone+"'; ALTER DATABASE "+db.Name+" SET datestyle = 'SQL, DMY'")
		db.Pool.Reset()
		maintain(t, db, threeDays)
		maintain(t, db, threeDays)
		wantDays(t, db, 0, 1, 2, 3)

		db.Exec(t, "SELECT realtime.send('{}', 'new', 'room')")
		got := testdb.Value[string](t, db, "SELECT tableoid::regclass::text FROM realtime.messages")
		if want := "realtime.messages_" + time.Now().UTC().Format("2006_01_02"); got != want {
			t.Errorf("in %s a message went to %s, want %s", zone, got, want)
		}
	}
}

func TestADayWithRowsInTheDefaultPartitionStaysThere(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, "SELECT realtime.send('{}', 'early', 'room')")
	maintain(t, db, threeDays)
	wantDays(t, db, 1, 2, 3)
	wantEvents(t, db, "early")
}

func TestExpiredMessagesGo(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	addDay(t, db, -5)
	addDay(t, db, -2)
	store(t, db, "old day", "5 days", 1)
	store(t, db, "old default", "9 days", 12000)
	store(t, db, "recent day", "2 days", 1)
	store(t, db, "recent default", "1 day", 1)
	db.Exec(t, `INSERT INTO realtime.messages (topic, extension, event, expires_at) VALUES
		('room', 'broadcast', 'ttl over', timezone('UTC', now()) - interval '1s'),
		('room', 'broadcast', 'ttl left', timezone('UTC', now()) + interval '1h')`)
	maintain(t, db, threeDays)
	wantEvents(t, db, "recent day", "recent default", "ttl left")
	wantDays(t, db, -2, 1, 2, 3)
}

func TestAShortRetentionAppliesWithinADay(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	maintain(t, db, time.Minute)
	store(t, db, "old", "2 minutes", 1)
	store(t, db, "new", "0", 1)
	maintain(t, db, time.Minute)
	wantEvents(t, db, "new")
}

func TestAnOpenTransactionPostponesOnlyWhatItMust(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	addDay(t, db, -5)
	addDay(t, db, 0)
	store(t, db, "old", "5 days", 1)
	tx, err := db.Pool.Begin(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = tx.Rollback(t.Context()) }()
	if _, err := tx.Exec(t.Context(), "SELECT realtime.send('{}', 'open', 'room')"); err != nil {
		t.Fatal(err)
	}

	maintain(t, db, threeDays)
	wantEvents(t, db)
	wantDays(t, db, -5, 0, 1, 2, 3)

	if err := tx.Commit(t.Context()); err != nil {
		t.Fatal(err)
	}
	maintain(t, db, threeDays)
	wantEvents(t, db, "open")
	wantDays(t, db, 0, 1, 2, 3)
}

func TestManyNodesAtOnceLoseNoSend(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	addDay(t, db, -5)
	store(t, db, "old", "9 days", 100)
	const writers, sends = 4, 50
	var group errgroup.Group
	for range writers {
		group.Go(func() error { return retention.Maintain(t.Context(), db.Pool, threeDays, quiet) })
		group.Go(func() error {
			for range sends {
				if _, err := db.Pool.Exec(t.Context(), "SET LOCAL realtime.strict = on; SELECT realtime.send('{}', 'new', 'room')"); err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	maintain(t, db, threeDays)
	if got := testdb.Value[int](t, db, "SELECT count(*) FROM realtime.messages"); got != writers*sends {
		t.Errorf("%d messages are stored, want %d", got, writers*sends)
	}
}

func TestPartitionsAreShutDespiteDefaultPrivileges(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO anon")
	maintain(t, db, threeDays)
	db.Exec(t, "SELECT realtime.send('{}', 'secret', 'room')")
	db.Exec(t, `SET LOCAL ROLE anon; DO $$ BEGIN
		ASSERT NOT EXISTS (SELECT FROM realtime.messages_`+time.Now().UTC().Format("2006_01_02")+`), 'anon reads the partition';
	END $$`)
}

func TestExpiryWorksUnderAPublicationOfAllTables(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, "DROP PUBLICATION supabase_realtime; CREATE PUBLICATION supabase_realtime FOR ALL TABLES")
	maintain(t, db, time.Minute)
	store(t, db, "old default", "9 days", 1)
	store(t, db, "old today", "2 minutes", 1)
	maintain(t, db, time.Minute)
	wantEvents(t, db)
}

func TestAnAdoptedTableWithoutPartitionsExpiresToo(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t)
	db.Exec(t, `CREATE SCHEMA realtime; CREATE TABLE realtime.messages (id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
		topic text, extension text, event text, payload jsonb, private boolean, inserted_at timestamp, updated_at timestamp)`)
	if err := migrations.Up(t.Context(), db.URL); err != nil {
		t.Fatal(err)
	}
	store(t, db, "old", "4 days", 1)
	store(t, db, "new", "0", 1)
	maintain(t, db, threeDays)
	wantEvents(t, db, "new")
}
