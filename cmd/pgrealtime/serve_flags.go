package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"pgrealtime/policies"
	"pgrealtime/socket"
	"pgrealtime/worker"
)

// settings is everything that a server is started with.
type settings struct {
	databaseURL string
	migrate     bool
	log         *slog.Logger
	tokens      policies.TokenConfig
	judge       policies.JudgeConfig
	worker      worker.Config
	socket      socket.Config
}

// section makes the flags of one heading of the help.
type section string

func (s section) text(name, value, usage string) cli.Flag {
	return &cli.StringFlag{Category: string(s), Name: name, EnvVars: env(name), Value: value, Usage: usage}
}

func (s section) toggle(name string, value bool, usage string) cli.Flag {
	return &cli.BoolFlag{Category: string(s), Name: name, EnvVars: env(name), Value: value, Usage: usage}
}

func (s section) count(name string, value int, usage string) cli.Flag {
	return &cli.IntFlag{Category: string(s), Name: name, EnvVars: env(name), Value: value, Usage: usage}
}

func (s section) duration(name string, value time.Duration, usage string) cli.Flag {
	return &cli.DurationFlag{Category: string(s), Name: name, EnvVars: env(name), Value: value, Usage: usage}
}

func (s section) size(name string, value byteSize, usage string) cli.Flag {
	return &cli.GenericFlag{Category: string(s), Name: name, EnvVars: env(name), Value: &value, Usage: usage}
}

// tokenFlags are those of every command that verifies tokens, but for the secret.
func tokenFlags() []cli.Flag {
	const tokens = section("Tokens")
	return []cli.Flag{
		tokens.text("jwks-url", "", "`URL` of the keys of RS, ES and EdDSA tokens"),
		tokens.text("jwt-issuer", "", "the `ISS` that tokens must have"),
		tokens.text("jwt-audience", "", "an `AUD` that tokens must have"),
		tokens.text("anon-key", "", "opaque `KEY` that stands for the role anon"),
		tokens.text("service-key", "", "opaque `KEY` that stands for service_role"),
	}
}

func readTokenConfig(c *cli.Context) policies.TokenConfig {
	return policies.TokenConfig{
		Secret: c.String("jwt-secret"), JWKSURL: c.String("jwks-url"), Issuer: c.String("jwt-issuer"), Audience: c.String("jwt-audience"),
		AnonKey: c.String("anon-key"), ServiceKey: c.String("service-key"),
	}
}

// serverFlags are those that serve and dev share.
func serverFlags() []cli.Flag {
	const server, access, database, limits = section("Server"), section("Access"), section("Database"), section("Limits")
	const cluster = section("Cluster")
	return append(tokenFlags(),
		server.text("listen", "127.0.0.1:4000", "`ADDRESS` to serve on"),
		server.text("metrics-listen", "", "serve /metrics, and the profiler, on this `ADDRESS` instead"),
		server.text("tls-cert", "", "PEM `FILE` with the certificate chain, to serve TLS"),
		server.text("tls-key", "", "PEM `FILE` with its key"),
		server.toggle("inspector", false, "serve the inspector page at /inspector"),
		server.toggle("kuzzle", false, "serve kuzzle-sdk clients at / and /kuzzle"),
		server.text("log-level", "info", "`LEVEL`: debug, info, warn or error"),
		server.text("log-format", "text", "`FORMAT`: text or json"),
		server.duration("shutdown-timeout", 10*time.Second, "how long an orderly stop may take"),

		access.toggle("private-only", false, "refuse public channels"),
		access.toggle("rest-service-only", false, "admit only service_role to the REST routes"),
		access.toggle("strict-deletes", false, "withhold a deleted row's key where its policy cannot be tested"),
		access.duration("reauthorize-interval", time.Minute, "how often every private channel is checked again"),

		database.toggle("migrate", true, "apply pending migrations at start"),
		database.text("slot", string(worker.SlotAuto), "`MODE`: durable keeps WAL across restarts, temporary never holds any, auto is durable if max_slot_wal_keep_size is set"),
		database.duration("resume-window", 5*time.Minute, "how long a cursor can be resumed from; 0 turns resume off"),
		database.duration("retention", 72*time.Hour, "how long messages are kept for replay"),
		database.size("max-wal-lag", 4<<30, "`SIZE` of WAL behind which the stream gives up its place and reports a gap"),
		database.duration("stream-timeout", 20*time.Second, "silence after which the stream reconnects"),
		database.duration("check-timeout", 5*time.Second, "how long one policy check may take"),
		database.count("pool-size", 10, "connections for policy checks"),

		cluster.text("nats-url", "", "`URL` of NATS, to run several nodes as one; it may hold a user and password or a token, and list servers with commas"),
		cluster.text("nats-credentials", "", "`FILE` with NATS credentials: a .creds file or an NKey seed"),
		cluster.text("nats-ca", "", "PEM `FILE` with the certificates that vouch for NATS"),
		cluster.text("nats-cert", "", "PEM `FILE` with a certificate to show to NATS"),
		cluster.text("nats-key", "", "PEM `FILE` with its key"),
		cluster.text("deployment", "", "`NAME` that the nodes of one server share on NATS; the default is derived from the database"),

		limits.count("max-connections", connectionsThatFit(), "connections of this node; the default follows the file limit"),
		limits.duration("idle-timeout", time.Minute, "close a connection that sends nothing and answers no ping"),
		limits.duration("stall-timeout", 10*time.Second, "close a connection that reads nothing while data waits"),
		limits.size("max-message-bytes", 4<<20, "`SIZE` of a message or REST body"),
		limits.size("max-row-bytes", 1<<20, "`SIZE` of a changed row, beyond which its large values are left out"),
		limits.size("max-presence-bytes", 64<<10, "`SIZE` of a presence payload"),
		limits.size("max-history-bytes", 256<<20, "`SIZE` of this node's history of database events"),
		limits.size("max-queued-bytes", 256<<20, "`SIZE` of all frames that wait for sockets"),
		limits.count("max-json-depth", 1000, "nesting of JSON from clients"),
		limits.count("max-channels", 1000, "channels per connection"),
		limits.count("max-bindings", 100, "postgres_changes bindings per channel"),
		limits.size("max-binding-bytes", 1<<20, "`SIZE` of the JSON of all bindings of a connection"),
		limits.count("max-in-values", 1000, "values of an in filter"),
		limits.count("max-messages-per-second", 10_000, "per connection; more are slowed, not dropped"),
		limits.count("max-joins-per-second", 500, "per connection; more are slowed, not dropped"),
		limits.count("max-persists-per-second", 100, "persisted broadcasts per user"),
		limits.size("max-persist-bytes-per-second", 4<<20, "`SIZE` of persisted broadcasts per user"),
	)
}

// connectionsThatFit leaves file descriptors for the database, requests, and
// connections that are closing.
func connectionsThatFit() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return 512
	}
	files := int(min(limit.Cur, 1<<24))
	return files - min(files/2, 512)
}

// positives reads flags that must be above zero, and keeps the errors.
type positives struct {
	*cli.Context
	errs []error
}

func (p *positives) count(name string) int {
	if p.Int(name) <= 0 {
		p.errs = append(p.errs, fmt.Errorf("--%s must be at least 1", name))
	}
	return p.Int(name)
}

func (p *positives) duration(name string) time.Duration {
	if p.Duration(name) < 10*time.Millisecond {
		p.errs = append(p.errs, fmt.Errorf("--%s must be at least 10ms", name))
	}
	return p.Duration(name)
}

func (p *positives) size(name string) int { return int(*p.Generic(name).(*byteSize)) }

func (p *positives) require(ok bool, complaint string) {
	if !ok {
		p.errs = append(p.errs, errors.New(complaint))
	}
}

func readSettings(c *cli.Context) (settings, error) {
	p := &positives{Context: c}
	s := settings{
		databaseURL: c.String("database-url"), migrate: c.Bool("migrate"), tokens: readTokenConfig(c),
		judge: policies.JudgeConfig{PoolSize: c.Int("pool-size"), Timeout: p.duration("check-timeout")},
		worker: worker.Config{
			Slot: worker.SlotMode(c.String("slot")), ResumeWindow: c.Duration("resume-window"), Retention: p.duration("retention"),
			StreamTimeout: p.duration("stream-timeout"), MaxWALLag: int64(p.size("max-wal-lag")), HistoryBytes: p.size("max-history-bytes"),
			MaxRowBytes: p.size("max-row-bytes"), MaxInValues: p.count("max-in-values"), StrictDeletes: c.Bool("strict-deletes"),
		},
		socket: socket.Config{
			Listen: c.String("listen"), MetricsListen: c.String("metrics-listen"), TLSCert: c.String("tls-cert"), TLSKey: c.String("tls-key"),
			PrivateOnly: c.Bool("private-only"), RESTServiceOnly: c.Bool("rest-service-only"), Inspector: c.Bool("inspector"), Kuzzle: c.Bool("kuzzle"),
			NATSURL: c.String("nats-url"), NATSCredentials: c.String("nats-credentials"), Deployment: c.String("deployment"),
			NATSCA: c.String("nats-ca"), NATSCert: c.String("nats-cert"), NATSKey: c.String("nats-key"),
			ReauthorizeInterval: p.duration("reauthorize-interval"), IdleTimeout: p.duration("idle-timeout"),
			StallTimeout: p.duration("stall-timeout"), ShutdownTimeout: p.duration("shutdown-timeout"),
			MaxConnections: p.count("max-connections"), MaxQueuedBytes: p.size("max-queued-bytes"),
			MaxMessageBytes: p.size("max-message-bytes"), MaxJSONDepth: p.count("max-json-depth"), MaxPresenceBytes: p.size("max-presence-bytes"),
			MaxChannels: p.count("max-channels"), MaxBindings: p.count("max-bindings"), MaxBindingBytes: p.size("max-binding-bytes"),
			MessagesPerSecond: p.count("max-messages-per-second"), JoinsPerSecond: p.count("max-joins-per-second"),
			PersistsPerSecond: p.count("max-persists-per-second"), PersistBytesPerSecond: p.size("max-persist-bytes-per-second"),
		},
	}
	s.worker.Clustered = s.socket.NATSURL != ""
	for _, name := range []string{"nats-credentials", "nats-ca", "nats-cert", "nats-key", "deployment"} {
		p.require(s.worker.Clustered || c.String(name) == "", "--"+name+" has no effect without --nats-url")
	}
	p.require(!c.Args().Present(), fmt.Sprintf("unexpected argument %q; a flag that is true or false is written like --migrate=false", c.Args().First()))
	p.require(s.judge.PoolSize >= policies.MinPoolSize, fmt.Sprintf("--pool-size must be at least %d", policies.MinPoolSize))
	p.require(s.worker.ResumeWindow >= 0, "--resume-window must not be negative")
	p.require(slices.Contains([]worker.SlotMode{worker.SlotAuto, worker.SlotDurable, worker.SlotTemporary}, s.worker.Slot),
		"--slot must be auto, durable or temporary")
	p.require(s.socket.MaxJSONDepth <= 9000, "--max-json-depth must be at most 9000")

	var level slog.Level
	p.require(level.UnmarshalText([]byte(c.String("log-level"))) == nil, "--log-level must be debug, info, warn or error")
	options := &slog.HandlerOptions{Level: level}
	if s.log = slog.New(slog.NewTextHandler(os.Stderr, options)); c.String("log-format") != "text" {
		p.require(c.String("log-format") == "json", "--log-format must be text or json")
		s.log = slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return s, errors.Join(p.errs...)
}
