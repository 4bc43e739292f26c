package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"

	"github.com/jackc/pgx/v5"

	"pgrealtime/sql/localdb"
)

const templateDatabase = "bench_template"

// lab is what all trials share: the server's binary, and a throwaway Postgres
// with a migrated template.
type lab struct {
	options
	dir       string
	binary    string
	secret    string
	postgres  *localdb.Server
	admin     *pgx.Conn
	databases int
}

func openLab(ctx context.Context, o options) (*lab, error) {
	dir, err := os.MkdirTemp("", "pgrealtime-bench-")
	if err != nil {
		return nil, err
	}
	l := &lab{options: o, dir: dir, binary: o.server, secret: rand.Text() + rand.Text()}
	if err := l.prepare(ctx); err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

func (l *lab) prepare(ctx context.Context) (err error) {
	if l.profile != "" {
		if err := os.MkdirAll(l.profile, 0o750); err != nil {
			return err
		}
	}
	if l.binary == "" {
		if err := l.build(ctx); err != nil {
			return err
		}
	}
	// Without fsync the disk stays out of the figures. A commit must still flush
	// its WAL, or the walsender would see it only when the WAL writer next runs.
	l.postgres, err = localdb.Start(ctx, localdb.Options{Settings: map[string]string{
		"fsync":              "off",
		"synchronous_commit": "on",
		"shared_buffers":     "128MB",
	}})
	if err != nil {
		return err
	}
	if l.admin, err = pgx.Connect(ctx, l.postgres.URL("postgres")); err != nil {
		return err
	}
	if _, err := l.admin.Exec(ctx, "CREATE DATABASE "+templateDatabase); err != nil {
		return err
	}
	_, err = output(ctx, l.binary, "migrate", "up", "--database-url", l.postgres.URL(templateDatabase))
	return err
}

// build compiles the server in the root module, so that the peers' requirements
// cannot change the versions of its libraries.
func (l *lab) build(ctx context.Context) error {
	root, err := output(ctx, "go", "list", "-m", "-f", "{{.Dir}}", "pgrealtime")
	if err != nil {
		return fmt.Errorf("run the benchmark inside the repository, or give -server: %w", err)
	}
	l.binary = filepath.Join(l.dir, "pgrealtime")
	_, err = output(ctx, "go", "-C", root, "build", "-o", l.binary, "./cmd/pgrealtime")
	return err
}

func output(ctx context.Context, program string, args ...string) (string, error) {
	out, err := exec.CommandContext(ctx, program, args...).Output() //nolint:gosec // The Go tool, or the binary that the user named.
	if exit := (*exec.ExitError)(nil); errors.As(err, &exit) {
		return "", fmt.Errorf("%s: %w\n%s", filepath.Base(program), err, exit.Stderr)
	}
	return strings.TrimSpace(string(out)), err
}

func (l *lab) close() error {
	var errs []error
	if l.admin != nil {
		errs = append(errs, l.admin.Close(context.Background()))
	}
	if l.postgres != nil {
		errs = append(errs, l.postgres.Stop())
	}
	return errors.Join(append(errs, os.RemoveAll(l.dir))...)
}

// describe names the machine, and whatever makes this run unlike the standard one.
func (l *lab) describe() string {
	processor := runtime.GOARCH
	if info, err := os.ReadFile("/proc/cpuinfo"); err == nil {
		if match := regexp.MustCompile(`model name\s*: (.+)`).FindSubmatch(info); match != nil {
			processor = string(match[1])
		}
	}
	version, _, _ := strings.Cut(l.admin.PgConn().ParameterStatus("server_version"), " ")
	text := fmt.Sprintf("%d cores (%s), %s, PostgreSQL %s. Rounds behind each median: %d.",
		runtime.NumCPU(), processor, runtime.Version(), version, l.rounds)
	if l.quick {
		text += " Quick scale: every size is a tenth of what its name and its target assume."
	}
	if l.serverFlags != "" {
		text += " Server flags: `" + l.serverFlags + "`."
	}
	if l.profile != "" {
		text += " The profiler was running."
	}
	return text
}
