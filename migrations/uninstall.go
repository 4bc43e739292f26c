package migrations

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// ErrServerRunning means that a server streams from the database. It would put
// back the slot and the publication.
var ErrServerRunning = errors.New("a pgrealtime server is streaming from this database: stop it first")

const ourSlots = `FROM pg_replication_slots WHERE database = current_database() AND slot_name ~ '^pgrealtime_[0-9]+(_|$)'`

// strandedCallers finds functions that name one of ours that is gone.
// PostgreSQL tracks no dependency from a function's body.
const strandedCallers = `
SELECT DISTINCT format('function %s calls %s.%s, which no longer exists', p.oid::regprocedure, call[1], call[2])
FROM pg_proc p, regexp_matches(lower(p.prosrc),
  '\m(realtime|auth)\.(send|send_binary|broadcast_changes|topic|reauthorize|set_volatile|uid|role|jwt)\s*\(', 'g') AS call
WHERE NOT EXISTS (SELECT FROM pg_proc WHERE pronamespace = to_regnamespace(call[1]) AND proname = call[2])
ORDER BY 1`

// Uninstall drops the replication slot and reverts every migration, so that
// what the migrations found in place remains. It tells report of each step,
// of each object that stays because it is in use, and of each function of the
// application that can no longer work.
func Uninstall(ctx context.Context, url string, report func(line string)) error {
	return withDatabase(ctx, url, report, func(d *database) error {
		return d.exclusively(ctx, func() error {
			if _, err := d.status(ctx); err != nil {
				return err
			}
			if err := d.dropSlots(ctx, report); err != nil {
				return err
			}
			for {
				name, err := d.down(ctx)
				if err != nil {
					return err
				}
				if name == "" {
					break
				}
				report("reverted " + name)
			}
			callers, err := column[string](ctx, d.sql, strandedCallers)
			for _, caller := range callers {
				report("warning: " + caller + ": change it, or drop the triggers that use it")
			}
			return err
		})
	})
}

func (d *database) dropSlots(ctx context.Context, report func(string)) error {
	if err := d.awaitIdleSlots(ctx); err != nil {
		return err
	}
	names, err := column[string](ctx, d.sql, "SELECT slot_name::text "+ourSlots)
	if err != nil {
		return err
	}
	for _, name := range names {
		if _, err := d.sql.ExecContext(ctx, "SELECT pg_drop_replication_slot($1)", name); err != nil {
			return fmt.Errorf("drop the replication slot %s: %w", name, err)
		}
		report("dropped the replication slot " + name)
	}
	return nil
}

// awaitIdleSlots allows for a server that has just stopped, whose slot
// PostgreSQL releases a moment later.
func (d *database) awaitIdleSlots(ctx context.Context) error {
	const attempts, pause = 20, 100 * time.Millisecond
	for attempt := 1; ; attempt++ {
		active, err := column[string](ctx, d.sql, "SELECT slot_name::text "+ourSlots+" AND active")
		if err != nil || len(active) == 0 {
			return err
		}
		if attempt == attempts {
			return fmt.Errorf("%w (it holds the slot %s)", ErrServerRunning, active[0])
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
