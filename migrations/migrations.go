// Package migrations holds the history of the database schema as goose SQL
// files, and applies, reverts and exports them.
//
// Its versions are kept apart from goose's default table, so that an
// application's own goose migrations can share the database.
package migrations

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
)

//go:embed *.sql
var files embed.FS

// ErrNewerDatabase means that a later release has migrated the database.
var ErrNewerDatabase = errors.New("the database is newer than this pgrealtime")

// Migration is one step of the schema's history.
type Migration struct {
	Version int64
	Name    string
	Applied bool
}

func (m Migration) file() string { return fmt.Sprintf("%d_%s.sql", m.Version, m.Name) }

// Up applies the pending migrations, and creates or mends the publication
// pgrealtime_messages. Any number of processes may call it at once.
func Up(ctx context.Context, url string) error {
	return withDatabase(ctx, url, nil, func(d *database) error {
		return d.exclusively(ctx, func() error { return d.up(ctx) })
	})
}

// Down reverts the latest applied migration and returns its name, or "" if
// there is none. An object that is still in use stays, and kept is told of it.
func Down(ctx context.Context, url string, kept func(notice string)) (name string, err error) {
	err = withDatabase(ctx, url, kept, func(d *database) error {
		return d.exclusively(ctx, func() (err error) {
			name, err = d.down(ctx)
			return err
		})
	})
	return name, err
}

// Status lists every migration, oldest first. It writes nothing.
func Status(ctx context.Context, url string) (list []Migration, err error) {
	err = withDatabase(ctx, url, nil, func(d *database) (err error) {
		list, err = d.status(ctx)
		return err
	})
	return list, err
}

// Pending counts the migrations that Up would apply. It writes nothing.
func Pending(ctx context.Context, url string) (int, error) {
	list, err := Status(ctx, url)
	return len(list) - len(applied(list)), err
}

func applied(list []Migration) []Migration {
	return slices.DeleteFunc(slices.Clone(list), func(m Migration) bool { return !m.Applied })
}

// embedded lists the migrations of this binary, oldest first.
func embedded() []Migration {
	entries, _ := files.ReadDir(".") // The root of an embed.FS exists.
	list := make([]Migration, len(entries))
	for i, entry := range entries {
		list[i], _ = parseFileName(entry.Name())
	}
	return list
}

// parseFileName reads goose's VERSION_NAME.sql and VERSION_NAME.go.
func parseFileName(file string) (Migration, bool) {
	extension := path.Ext(file)
	number, name, _ := strings.Cut(strings.TrimSuffix(file, extension), "_")
	version, err := strconv.ParseInt(number, 10, 64)
	return Migration{Version: version, Name: name}, err == nil && (extension == ".sql" || extension == ".go")
}
