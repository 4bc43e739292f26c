package migrations

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const downMarker = "\n-- +goose Down\n"

// Export writes the migrations that dir lacks into it, for the application's
// own goose to apply, and returns their paths. It changes no file that exists.
//
// goose refuses a migration older than one that it has applied, so a file is
// renumbered to follow the latest in dir where necessary.
func Export(dir string) ([]string, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil { //nolint:gosec // Source files.
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var present []string
	var latest int64
	for _, entry := range entries {
		if m, ok := parseFileName(entry.Name()); ok {
			present = append(present, m.Name)
			latest = max(latest, m.Version)
		}
	}

	var written []string
	for i, m := range embedded() {
		if slices.Contains(present, m.Name) {
			continue
		}
		text, err := exportedText(m, i == 0)
		if err != nil {
			return written, err
		}
		latest = max(latest+1, m.Version)
		path := filepath.Join(dir, Migration{Version: latest, Name: m.Name}.file())
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil { //nolint:gosec // Source files.
			return written, err
		}
		written = append(written, path)
	}
	return written, nil
}

// exportedText makes a migration keep our version table itself, so that the
// server knows the state of the schema whichever goose applied it.
func exportedText(m Migration, first bool) (string, error) {
	text, err := files.ReadFile(m.file())
	if err != nil {
		return "", err
	}
	up, down, found := strings.Cut(string(text), downMarker)
	if !found {
		return "", errors.New(m.file() + " has no Down section")
	}
	up += "\n-- This tells pgrealtime that the migration is applied.\n"
	if first {
		up += createVersionTable
	}
	up += fmt.Sprintf("INSERT INTO %s (version_id) VALUES (%d) ON CONFLICT DO NOTHING;\n", versionTable, m.Version)
	down += fmt.Sprintf("DELETE FROM %s WHERE version_id = %d;\n", versionTable, m.Version)
	if first {
		down += dropVersionTable
	}
	return up + downMarker + down, nil
}
