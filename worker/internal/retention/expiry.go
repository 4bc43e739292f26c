package retention

import (
	"context"
	"errors"
	"fmt"
	"time"

	"pgrealtime/policies"

	"github.com/jackc/pgx/v5"
)

const (
	batchRows = 5000
	// maxBatches bounds a pass. What is left waits for the next.
	maxBatches = 1000
)

// deleteExpired removes the rows that no partition's end will remove in time:
// those with an expiry of their own, and old ones outside the daily partitions.
// Where keep is shorter than a day, the daily partitions are too coarse as well.
func (p pass) deleteExpired(ctx context.Context, parts []partition, cutoff time.Time, keep time.Duration) error {
	var errs []error
	for _, part := range parts {
		if part.to != nil && !part.to.After(cutoff) {
			continue
		}
		errs = append(errs, p.deleteBefore(ctx, part.name, "expires_at", p.now))
		if (part.to == nil || keep < day) && (part.from == nil || part.from.Before(cutoff)) {
			errs = append(errs, p.deleteBefore(ctx, part.name, "inserted_at", cutoff))
		}
	}
	return errors.Join(errs...)
}

func (p pass) deleteBefore(ctx context.Context, table, column string, limit time.Time) error {
	sql := fmt.Sprintf(`DELETE FROM %[1]s WHERE ctid = ANY (ARRAY(
		SELECT ctid FROM %[1]s WHERE %[2]s < $1 LIMIT %[3]d FOR UPDATE SKIP LOCKED))`, table, column, batchRows)
	for range maxBatches {
		var deleted int64
		err := p.step(ctx, func(tx pgx.Tx) error {
			// With this, a login that row security applies to gets an error instead of no rows.
			if _, err := tx.Exec(ctx, "SET LOCAL row_security = off"); err != nil {
				return err
			}
			tag, err := tx.Exec(ctx, sql, pgx.QueryExecModeExec, limit.Format("2006-01-02 15:04:05.999999"))
			deleted = tag.RowsAffected()
			return err
		})
		if policies.SQLState(err) == undefinedTable {
			return nil // Another node has dropped the partition.
		}
		if err != nil || deleted < batchRows {
			return p.outcome("delete expired messages from "+table, err)
		}
	}
	return nil
}
