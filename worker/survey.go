package worker

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"time"

	"pgrealtime/policies"
)

// survey is what the worker needs to know of the database, read in one query.
type survey struct {
	Database uint32
	Now      time.Time
	Started  time.Time
	WALLevel string
	Standby  bool
	// Standbys is synchronous_standby_names.
	Standbys string
	Flushed  uint64
	// WALCap is max_slot_wal_keep_size in bytes, or negative.
	WALCap   int64
	Retained int64
	// Ours and Users say which publications are in order.
	Ours, Users bool
	// OursVersion changes when our publication, or a table's place in it, is made anew.
	OursVersion string
	// Published changes when the tables of the user's publication do.
	Published string
	Anchor    *struct {
		Lost               bool
		Confirmed, Restart uint64
	}
	// Nodes are the temporary slots on this database.
	Nodes []string
}

const surveySQL = `
WITH db AS (
  SELECT oid, CASE WHEN pg_is_in_recovery() THEN '0/0' ELSE pg_current_wal_flush_lsn() END AS flushed
  FROM pg_database WHERE datname = current_database()
), slot AS (
  SELECT s.* FROM pg_replication_slots s, db WHERE s.slot_name::text ~ ('^pgrealtime_' || db.oid || '(_|$)')
)
SELECT json_build_object(
  'database', db.oid::int8,
  'now', clock_timestamp(),
  'started', pg_postmaster_start_time(),
  'walLevel', current_setting('wal_level'),
  'standby', pg_is_in_recovery(),
  'standbys', current_setting('synchronous_standby_names'),
  'flushed', db.flushed - '0/0',
  'walCap', pg_size_bytes(current_setting('max_slot_wal_keep_size')),
  'retained', (SELECT max(db.flushed - restart_lsn) FROM slot),
  'ours', (SELECT count(*) = 2 FROM pg_publication p
           JOIN pg_publication_rel r ON r.prpubid = p.oid
           JOIN pg_class c ON c.oid = r.prrelid
           JOIN pg_namespace n ON n.oid = c.relnamespace
           WHERE p.pubname = '` + ourPublication + `' AND p.pubinsert AND p.pubviaroot AND r.prqual IS NULL AND r.prattrs IS NULL
             AND n.nspname = 'realtime' AND c.relname IN ('messages', 'signals')),
  'oursVersion', (SELECT concat_ws(' ', p.oid, (SELECT sum(oid::int8) FROM pg_publication_rel WHERE prpubid = p.oid))
                  FROM pg_publication p WHERE p.pubname = '` + ourPublication + `'),
  'users', users.oid IS NOT NULL,
  'published', concat_ws(' ', users.xmin,
    (SELECT sum(oid::int8) FROM pg_publication_rel WHERE prpubid = users.oid),
    (SELECT sum(oid::int8) FROM pg_publication_namespace WHERE pnpubid = users.oid)),
  'anchor', (SELECT json_build_object('lost', wal_status = 'lost' OR restart_lsn IS NULL AND NOT active,
                                      'confirmed', confirmed_flush_lsn - '0/0', 'restart', restart_lsn - '0/0')
             FROM slot WHERE slot_name = 'pgrealtime_' || db.oid),
  'nodes', (SELECT array_agg(slot_name) FROM slot WHERE temporary))
FROM db LEFT JOIN pg_publication users ON users.pubname = '` + userPublication + `'`

func (w *Worker) survey(ctx context.Context) (*survey, error) {
	db := &survey{}
	if err := w.queryRow(ctx, surveySQL, db); err != nil {
		return nil, fmt.Errorf("reading the database's settings, which takes PostgreSQL 15 or newer: %w", err)
	}
	return db, nil
}

var matchesUs = regexp.MustCompile(`(?i)(^|[\s,("])(\*|` + policies.ApplicationName + `)($|[\s,)"])`)

// unfit returns why the database must not be streamed from, or nil.
func (db *survey) unfit() error {
	switch {
	case db.WALLevel != "logical":
		return fmt.Errorf("wal_level is %s; run ALTER SYSTEM SET wal_level = logical; and restart Postgres", db.WALLevel)
	case db.Standby:
		return errors.New("the database is a standby; point --database-url at the primary")
	case matchesUs.MatchString(db.Standbys):
		return fmt.Errorf("synchronous_standby_names (%s) would make the application's commits wait for this server; list the real standbys by name", db.Standbys)
	}
	return nil
}

func (db *survey) otherNodes(own string) int {
	others := 0
	for _, slot := range db.Nodes {
		if slot != own {
			others++
		}
	}
	return others
}
