package doctor

import (
	"context"
	"fmt"
)

const settingsQuery = `
SELECT 'error', format('wal_level is %s, so the WAL does not hold the rows', setting),
  'ALTER SYSTEM SET wal_level = logical; -- then restart PostgreSQL'
FROM pg_settings WHERE name = 'wal_level' AND setting <> 'logical'

UNION ALL
SELECT 'error', format('synchronous_standby_names is %L, which would count pgrealtime as a standby and make commits wait for it', setting),
  'List the real standbys by name in synchronous_standby_names, without * or pgrealtime.'
FROM pg_settings WHERE name = 'synchronous_standby_names' AND setting ~* '(^|[\s,(])"?(\*|pgrealtime)"?($|[\s,)])'`

const walQuery = `
SELECT 'warning', 'max_slot_wal_keep_size is unlimited, so --slot auto keeps no durable slot and clients cannot resume across a restart of the server',
  $$ALTER SYSTEM SET max_slot_wal_keep_size = '4GB'; SELECT pg_reload_conf();$$
WHERE current_setting('max_slot_wal_keep_size') = '-1'

UNION ALL
SELECT 'warning',
  CASE WHEN wal_status = 'lost' THEN format('the slot %s has lost WAL that it needs', slot_name)
    ELSE format('the slot %s holds %s of WAL', slot_name, pg_size_pretty(held)) END,
  CASE WHEN active THEN format('Its reader, process %s, is behind: see whether it catches up.', active_pid)
    WHEN slot_name ~ '^pgrealtime_[0-9]+$' THEN format('Start pgrealtime on the database %I, or give up resuming: SELECT pg_drop_replication_slot(%L);', database, slot_name)
    ELSE format('If nothing reads it any more: SELECT pg_drop_replication_slot(%L);', slot_name) END
FROM pg_replication_slots, pg_wal_lsn_diff(pg_current_wal_lsn(), restart_lsn) AS held
WHERE wal_status IN ('lost', 'unreserved') OR held > pg_size_bytes('1GB') OR held > safe_wal_size`

const privilegesQuery = `
SELECT 'error', format('the role %s does not exist', name), format('CREATE ROLE %I NOLOGIN NOINHERIT ROLE %I;', name, session_user)
FROM unnest(ARRAY['anon', 'authenticated', 'service_role']) AS name WHERE to_regrole(name) IS NULL

UNION ALL
SELECT 'error', format('%I cannot switch to the role %s, so its tokens are refused', session_user, rolname), format('GRANT %I TO %I;', rolname, session_user)
FROM pg_roles WHERE rolname IN ('anon', 'authenticated', 'service_role')
  AND NOT pg_has_role(oid, CASE WHEN current_setting('server_version_num')::int >= 160000 THEN 'SET' ELSE 'MEMBER' END)

UNION ALL
SELECT 'warning', format('%I does not own realtime.messages, so it cannot add partitions or remove old messages', session_user),
  CASE WHEN rolsuper THEN format('Run the server as %I, or hand the schema realtime and its tables over with ALTER ... OWNER TO %I.', rolname, session_user)
    ELSE format('GRANT %I TO %I;', rolname, session_user) END
FROM pg_class JOIN pg_roles owner ON owner.oid = relowner
WHERE relnamespace = to_regnamespace('realtime') AND relname = 'messages' AND NOT pg_has_role(relowner, 'USAGE')

UNION ALL
SELECT 'warning', 'service_role lacks BYPASSRLS, so it gets the changes of a table only where a policy admits it', 'ALTER ROLE service_role BYPASSRLS;'
FROM pg_roles WHERE rolname = 'service_role' AND NOT rolbypassrls`

// capacity counts what one more node needs: a WAL sender, a temporary slot, and
// the anchor slot unless that exists.
func (e *exam) capacity(ctx context.Context) ([]Finding, error) {
	var slots, usedSlots, senders, usedSenders int
	var anchored, running bool
	err := e.conn.QueryRow(ctx, `
		SELECT current_setting('max_replication_slots')::int, count(*), current_setting('max_wal_senders')::int,
			(SELECT count(*) FROM pg_stat_replication WHERE pid <> $1),
			count(*) FILTER (WHERE database = current_database() AND slot_name ~ '^pgrealtime_[0-9]+$') > 0,
			count(*) FILTER (WHERE database = current_database() AND slot_name ~ '^pgrealtime_[0-9]+_' AND active) > 0
		FROM pg_replication_slots`, e.ownSender).Scan(&slots, &usedSlots, &senders, &usedSenders, &anchored, &running)
	if err != nil {
		return nil, err
	}

	var findings []Finding
	short := func(level Level, setting string, used, limit int, cost string) {
		findings = append(findings, Finding{
			Level:   level,
			Message: fmt.Sprintf("%s is %d, with %d in use, so %s", setting, limit, used, cost),
			Fix:     fmt.Sprintf("ALTER SYSTEM SET %s = %d; -- then restart PostgreSQL", setting, limit+10),
		})
	}
	level, cost := Error, "the server cannot stream"
	if running {
		level, cost = Warning, "no further node can stream"
	}
	if usedSenders >= senders {
		short(level, "max_wal_senders", usedSenders, senders, cost)
	}
	if usedSlots >= slots {
		short(level, "max_replication_slots", usedSlots, slots, cost)
	}
	e.blocked = e.blocked || len(findings) > 0
	if usedSlots == slots-1 && !anchored {
		short(Warning, "max_replication_slots", usedSlots, slots, "there is no room for the durable slot beside a node's own")
	}
	return findings, nil
}
