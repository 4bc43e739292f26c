package doctor

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"pgrealtime/migrations"
	"pgrealtime/policies"
)

const (
	applicationName = "pgrealtime"
	connectTimeout  = 10 * time.Second

	invalidAuthorization  = "28000"
	invalidPassword       = "28P01"
	invalidDatabase       = "3D000"
	insufficientPrivilege = "42501"
	tooManyConnections    = "53300"
	lockNotAvailable      = "55P03"

	directConnectionFix = "Point --database-url at PostgreSQL itself, usually on port 5432. The application can go on using the pooler."
)

func (e *exam) connect(ctx context.Context) ([]Finding, error) {
	// The pool's parser also takes the pool_ parameters that the server accepts.
	poolConfig, err := pgxpool.ParseConfig(e.url)
	if err != nil {
		return one(Error, err.Error(), "Give --database-url the form postgres://USER:PASSWORD@HOST:5432/DATABASE, with special characters percent-encoded."), nil
	}
	config := poolConfig.ConnConfig
	config.RuntimeParams["application_name"] = applicationName
	config.DefaultQueryExecMode = pgx.QueryExecModeExec // It works through a pooler.
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	if e.conn, err = pgx.ConnectConfig(ctx, config); err != nil {
		return one(Error, oneLine(err), connectionFix(err)), nil
	}

	var version int
	var standby bool
	err = e.conn.QueryRow(ctx, "SELECT current_setting('server_version_num')::int, pg_is_in_recovery()").Scan(&version, &standby)
	switch {
	case err != nil:
		return nil, err
	case version < 150000:
		return one(Error, fmt.Sprintf("the server is PostgreSQL %d", version/10000), "Upgrade to PostgreSQL 15 or newer."), nil
	case standby:
		return one(Error, "the server is a standby", "Point --database-url at the primary."), nil
	}
	return one(OK, fmt.Sprintf("PostgreSQL %d.%d, database %s, as %s", version/10000, version%10000, config.Database, config.User), ""), nil
}

func connectionFix(err error) string {
	switch policies.SQLState(err) {
	case invalidPassword:
		return "Correct the user and password in --database-url."
	case invalidAuthorization:
		return "Check the user in --database-url, and that pg_hba.conf admits it from this host. A server that takes only TLS needs sslmode=require."
	case invalidDatabase:
		return "Correct the database's name in --database-url, or create it."
	case tooManyConnections:
		return "Close some connections, or raise max_connections."
	}
	return "Check that PostgreSQL is running, and the host, port and sslmode in --database-url."
}

// replication opens the kind of connection that the stream needs.
func (e *exam) replication(ctx context.Context) ([]Finding, error) {
	var backend uint32
	var login string
	var onRDS bool
	err := e.conn.QueryRow(ctx, "SELECT pg_backend_pid(), quote_ident(session_user), to_regrole('rds_replication') IS NOT NULL").
		Scan(&backend, &login, &onRDS)
	if err != nil {
		return nil, err
	}
	// A pooler makes up the process id that it announces.
	pooled := backend != e.conn.PgConn().PID()

	stream, err := e.dialReplication(ctx)
	if err == nil {
		defer stream.Close(ctx) //nolint:errcheck // Nothing depends on it.
		e.ownSender = stream.PID()
		_, err = pglogrepl.IdentifySystem(ctx, stream)
	}
	switch code := policies.SQLState(err); {
	case err == nil && pooled:
		return one(Warning, "a pooler or proxy is in the way; it passes replication on, but unless it keeps sessions pgrealtime needs a direct connection", directConnectionFix), nil
	case err == nil:
		return nil, nil
	case code == insufficientPrivilege && onRDS:
		return one(Error, login+" may not replicate", "GRANT rds_replication TO "+login+";"), nil
	case code == insufficientPrivilege:
		return one(Error, login+" may not replicate", "ALTER ROLE "+login+" REPLICATION;"), nil
	case code == tooManyConnections:
		return nil, nil // The check of slots says more.
	case pooled:
		return one(Error, "a connection pooler such as PgBouncer is in the way, and pgrealtime needs a direct connection", directConnectionFix), nil
	}
	return one(Error, "a replication connection fails: "+oneLine(err), connectionFix(err)), nil
}

func (e *exam) dialReplication(ctx context.Context) (*pgconn.PgConn, error) {
	config := e.conn.Config().Config
	config.RuntimeParams["replication"] = "database"
	return pgconn.ConnectConfig(ctx, &config)
}

func (e *exam) migrations(ctx context.Context) ([]Finding, error) {
	pending, err := migrations.Pending(ctx, e.url)
	switch {
	case errors.Is(err, migrations.ErrNewerDatabase):
		return one(Error, err.Error(), "Install the release of pgrealtime that migrated this database, or a later one."), nil
	case err != nil:
		return nil, err
	case pending > 0:
		return one(Error, counted(pending, "migration")+" pending", "Run `pgrealtime migrate up`. `serve` does so too, unless it has --migrate=false."), nil
	}
	e.migrated = true
	return nil, nil
}

func oneLine(err error) string { return strings.Join(strings.Fields(err.Error()), " ") }
