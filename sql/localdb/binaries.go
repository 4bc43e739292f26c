package localdb

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

const oldestMajor = 15

// packageFolders are where package managers put servers that are not on PATH.
var packageFolders = []string{
	"/usr/lib/postgresql/*/bin",
	"/usr/pgsql-*/bin",
	"/opt/homebrew/opt/postgresql*/bin",
	"/usr/local/opt/postgresql*/bin",
	"/home/linuxbrew/.linuxbrew/opt/postgresql*/bin",
	"/Applications/Postgres.app/Contents/Versions/*/bin",
}

// findBinaries returns the folder of initdb and postgres. A folder that the
// user chose is never passed over for another.
func findBinaries(ctx context.Context, chosen string, log io.Writer) (string, error) {
	if chosen = cmp.Or(chosen, os.Getenv("PGREALTIME_POSTGRES_BIN")); chosen != "" {
		dir, err := filepath.Abs(chosen)
		if err == nil {
			_, err = majorVersion(ctx, dir)
		}
		if err != nil {
			return "", fmt.Errorf("%w: set --postgres-bin or PGREALTIME_POSTGRES_BIN to the folder that holds initdb and postgres", err)
		}
		return dir, nil
	}
	if dir := findInstalled(ctx); dir != "" {
		return dir, nil
	}
	dir, err := fetchBinaries(ctx, cacheFolder(), log)
	if err != nil {
		install := "sudo apt-get install postgresql"
		if runtime.GOOS == "darwin" {
			install = "brew install postgresql@18"
		}
		return "", fmt.Errorf("found no PostgreSQL %d or newer, and could not fetch one: %w\nInstall it with `%s`, or name its folder with --postgres-bin",
			oldestMajor, err, install)
	}
	return dir, nil
}

// findInstalled tries PATH, then pg_config, then the newest of packageFolders.
func findInstalled(ctx context.Context) string {
	var preferred []string
	if path, err := exec.LookPath("initdb"); err == nil {
		if path, err = filepath.EvalSymlinks(path); err == nil {
			preferred = append(preferred, filepath.Dir(path))
		}
	}
	if out, err := exec.CommandContext(ctx, "pg_config", "--bindir").Output(); err == nil {
		preferred = append(preferred, strings.TrimSpace(string(out)))
	}
	if i := slices.IndexFunc(preferred, func(dir string) bool {
		_, err := majorVersion(ctx, dir)
		return err == nil
	}); i >= 0 {
		return preferred[i]
	}

	best, newest := "", 0
	for _, pattern := range packageFolders {
		dirs, _ := filepath.Glob(pattern) // The patterns are well-formed.
		for _, dir := range dirs {
			if major, err := majorVersion(ctx, dir); err == nil && major > newest {
				best, newest = dir, major
			}
		}
	}
	return best
}

var versionPattern = regexp.MustCompile(`\(PostgreSQL\) (\d+)`)

// majorVersion fails unless dir holds a whole server that is new enough.
func majorVersion(ctx context.Context, dir string) (int, error) {
	if _, err := os.Stat(filepath.Join(dir, "initdb")); err != nil { //nolint:gosec // The user chooses the binaries.
		return 0, fmt.Errorf("%s has no initdb", dir)
	}
	out, err := exec.CommandContext(ctx, filepath.Join(dir, "postgres"), "--version").CombinedOutput() //nolint:gosec // As above.
	if err != nil {
		return 0, fmt.Errorf("postgres in %s does not run (%w) %s", dir, err, strings.TrimSpace(string(out)))
	}
	major := 0
	if match := versionPattern.FindSubmatch(out); match != nil {
		major, _ = strconv.Atoi(string(match[1]))
	}
	if major < oldestMajor {
		return 0, fmt.Errorf("%s holds %q, and PostgreSQL %d or newer is needed", dir, strings.TrimSpace(string(out)), oldestMajor)
	}
	return major, nil
}
