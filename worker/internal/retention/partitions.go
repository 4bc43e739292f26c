package retention

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"pgrealtime/policies"

	"github.com/jackc/pgx/v5"
)

const daysAhead = 3

// partition holds the messages inserted in [from, to). A bound is nil where
// there is none, and both are for the default partition.
type partition struct {
	name     string // qualified and quoted
	from, to *time.Time
}

type querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

// listPartitions goes by bounds, not by names, so that adopted ones count too.
func listPartitions(ctx context.Context, q querier) ([]partition, error) {
	rows, _ := q.Query(ctx, `
		SELECT format('%s.%I', relnamespace::regnamespace, relname),
			substring(bound FROM $$FROM \('([^']+)'\)$$)::timestamp, substring(bound FROM $$TO \('([^']+)'\)$$)::timestamp
		FROM pg_inherits JOIN pg_class ON oid = inhrelid, pg_get_expr(relpartbound, 0) AS bound
		WHERE inhparent = 'realtime.messages'::regclass`)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (part partition, err error) {
		err = row.Scan(&part.name, &part.from, &part.to)
		return part, err
	})
}

func (part partition) overlaps(from, to time.Time) bool {
	return (part.from != nil || part.to != nil) &&
		(part.from == nil || part.from.Before(to)) && (part.to == nil || part.to.After(from))
}

func (p pass) addComingDays(ctx context.Context) error {
	var errs []error
	for ahead := range daysAhead + 1 {
		from := p.now.Truncate(day).AddDate(0, 0, ahead)
		err := p.step(ctx, func(tx pgx.Tx) error { return p.addDay(ctx, tx, from) })
		if code := policies.SQLState(err); code == checkViolation || code == queryCanceled && ctx.Err() == nil {
			// The default partition has rows of that day, or too many to look through. It keeps the day.
			err = fmt.Errorf("%w: %w", errPostponed, err)
		}
		errs = append(errs, p.outcome("add the partition for "+from.Format(time.DateOnly), err))
	}
	return errors.Join(errs...)
}

// addDay attaches a table, because CREATE TABLE ... PARTITION OF would stall every send.
func (p pass) addDay(ctx context.Context, tx pgx.Tx, from time.Time) error {
	to := from.Add(day)
	parts, err := listPartitions(ctx, tx)
	if err != nil || slices.ContainsFunc(parts, func(part partition) bool { return part.overlaps(from, to) }) {
		return err
	}
	// This spares the sends a lock for an ATTACH that is sure to fail.
	var taken bool
	var owner string
	err = tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM realtime.messages WHERE inserted_at >= $1 AND inserted_at < $2),
		relowner::regrole::text FROM pg_class WHERE oid = 'realtime.messages'::regclass`, from, to).Scan(&taken, &owner)
	if err != nil || taken {
		return err
	}

	name := "realtime.messages_" + from.Format("2006_01_02")
	// Row security with no policy keeps the partition shut whatever default privileges grant.
	sql := fmt.Sprintf(`
		CREATE TABLE %[1]s (LIKE realtime.messages INCLUDING DEFAULTS INCLUDING CONSTRAINTS INCLUDING GENERATED);
		ALTER TABLE %[1]s ENABLE ROW LEVEL SECURITY, OWNER TO %[2]s;
		SET LOCAL statement_timeout = '250ms';`, name, owner)
	if from.Before(p.now.Add(time.Hour)) {
		// A send already routed to the default partition would fail once the day has its own.
		sql += "LOCK TABLE ONLY realtime.messages IN SHARE ROW EXCLUSIVE MODE;"
	}
	sql += fmt.Sprintf("ALTER TABLE realtime.messages ATTACH PARTITION %s FOR VALUES FROM ('%s') TO ('%s')",
		name, from.Format(time.DateOnly), to.Format(time.DateOnly))
	_, err = tx.Exec(ctx, sql)
	return err
}

func (p pass) dropExpiredDays(ctx context.Context, cutoff time.Time) error {
	parts, err := listPartitions(ctx, p.pool)
	errs := []error{err}
	for _, part := range parts {
		if part.to == nil || part.to.After(cutoff) {
			continue
		}
		// DROP needs the whole table, which a busy application may never leave
		// free. TRUNCATE needs only the partition, so the messages go regardless.
		for _, verb := range []string{"TRUNCATE", "DROP TABLE"} {
			err := p.step(ctx, func(tx pgx.Tx) error {
				var exists bool
				if err := tx.QueryRow(ctx, "SELECT to_regclass($1) IS NOT NULL", part.name).Scan(&exists); err != nil || !exists {
					return err
				}
				_, err := tx.Exec(ctx, verb+" "+part.name)
				return err
			})
			errs = append(errs, p.outcome("remove "+part.name, err))
		}
	}
	return errors.Join(errs...)
}
