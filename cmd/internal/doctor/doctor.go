// Package doctor examines a database for whatever keeps events from arriving,
// and gives the fix for each thing that it finds.
package doctor

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
)

// checkTimeout bounds each check, the probe included.
const checkTimeout = 20 * time.Second

// exam is one examination, and what its checks learn for the later ones.
type exam struct {
	url    string
	conn   *pgx.Conn
	report Report

	migrated bool
	// ownSender is the process of our replication connection, which outlives it by a moment.
	ownSender uint32
	// blocked is set by a finding that makes the probe pointless or unsafe.
	blocked bool
}

type check struct {
	name string
	run  func(*exam, context.Context) ([]Finding, error)
	// fine is said when run finds nothing.
	fine string
	// vital means that an error here rules the probe out.
	vital bool
	// needsSchema skips the check while migrations are pending.
	needsSchema bool
}

var checks = []check{
	{name: "replication", run: (*exam).replication, fine: "the connection is direct, and the login may replicate", vital: true},
	{name: "settings", run: query(settingsQuery), fine: "wal_level is logical, and pgrealtime cannot become a synchronous standby", vital: true},
	{name: "slots", run: (*exam).capacity, fine: "replication slots and WAL senders are free", vital: true},
	{name: "wal", run: query(walQuery), fine: "no slot holds much WAL, and max_slot_wal_keep_size caps it"},
	{name: "migrations", run: (*exam).migrations, fine: "the schema is up to date", vital: true},
	{name: "privileges", run: query(privilegesQuery), fine: "the login can switch to the token roles and keep realtime.messages", needsSchema: true},
	{name: "publications", run: query(publicationsQuery), fine: "pgrealtime_messages and supabase_realtime are in order", vital: true, needsSchema: true},
	{name: "replica identity", run: query(identityQuery), fine: "no published table lacks REPLICA IDENTITY FULL"},
	{name: "row security", run: query(rowSecurityQuery), fine: "realtime.messages and the published tables have grants and policies", needsSchema: true},
	{name: "functions", run: query(functionsQuery), fine: "no function hides the claims from a plan or sends without the right", needsSchema: true},
}

var probeCheck = check{name: "stream", run: (*exam).probe}

// Examine runs every check, and last sends a message through the stream. It
// leaves the database as it was.
func Examine(ctx context.Context, url string) Report {
	return examine(ctx, url, append(slices.Clone(checks), probeCheck))
}

// Advise writes the errors that Examine would find, with their fixes, for a
// server that cannot start. It sends no message, and writes nothing if it finds
// no error.
func Advise(ctx context.Context, url string, w io.Writer) {
	for _, finding := range examine(ctx, url, checks) {
		if finding.Level == Error && ctx.Err() == nil {
			finding.print(w)
		}
	}
}

func examine(ctx context.Context, url string, list []check) Report {
	e := &exam{url: url}
	e.run(ctx, check{name: "connection", run: (*exam).connect})
	if e.conn == nil {
		return e.report
	}
	defer e.conn.Close(ctx) //nolint:errcheck // The report is complete by then.
	if e.report.Failed() {
		return e.report
	}
	for _, c := range list {
		if e.conn.IsClosed() {
			break
		}
		if e.migrated || !c.needsSchema {
			e.run(ctx, c)
		}
	}
	return e.report
}

func (e *exam) run(ctx context.Context, c check) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	findings, err := c.run(e, ctx)
	if err != nil {
		findings = one(Error, fmt.Sprintf("the check failed: %v", err), "See the log of PostgreSQL for more, then run doctor again.")
	}
	if len(findings) == 0 {
		findings = one(OK, c.fine, "")
	}
	for _, finding := range findings {
		finding.Check = c.name
		e.report = append(e.report, finding)
		e.blocked = e.blocked || c.vital && finding.Level == Error
	}
}

// query makes a check of SQL that selects a level, a message and a fix for each finding.
func query(sql string) func(*exam, context.Context) ([]Finding, error) {
	return func(e *exam, ctx context.Context) (findings []Finding, err error) {
		err = pgx.BeginTxFunc(ctx, e.conn, pgx.TxOptions{AccessMode: pgx.ReadOnly}, func(tx pgx.Tx) error {
			// With no search path, names print with their schema, so that a fix can be pasted anywhere.
			if _, err := tx.Exec(ctx, "SET LOCAL search_path = ''; SET LOCAL lock_timeout = '5s'; SET LOCAL jit = off"); err != nil {
				return err
			}
			rows, _ := tx.Query(ctx, sql)
			var f Finding
			_, err := pgx.ForEachRow(rows, []any{&f.Level, &f.Message, &f.Fix}, func() error {
				findings = append(findings, f)
				return nil
			})
			return err
		})
		return findings, err
	}
}
