package localdb

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
)

// embeddedVersion pins npm's @embedded-postgres packages.
const embeddedVersion = "18.7.0-beta.19"

// cacheFolder is outside root's home, which the server's account cannot enter.
func cacheFolder() string {
	dir, err := os.UserCacheDir()
	if err != nil || os.Geteuid() == 0 {
		dir = "/var/cache"
	}
	return filepath.Join(dir, "pgrealtime")
}

// fetchBinaries downloads the pinned server into cache unless it is there. The
// folder appears whole or not at all, so concurrent calls are safe.
func fetchBinaries(ctx context.Context, cache string, log io.Writer) (string, error) {
	platform := runtime.GOOS + "-" + strings.Replace(runtime.GOARCH, "amd64", "x64", 1)
	target := filepath.Join(cache, "postgres-"+platform+"-"+embeddedVersion)
	bin := filepath.Join(target, "native", "bin")
	if _, err := os.Stat(target); err != nil {
		spec := "@embedded-postgres/" + platform + "@" + embeddedVersion
		_, _ = fmt.Fprintf(log, "No PostgreSQL is installed. Fetching %s into %s\n", spec, cache)
		if err := download(ctx, spec, target); err != nil {
			return "", err
		}
	}
	_, err := majorVersion(ctx, bin)
	return bin, err
}

func download(ctx context.Context, spec, target string) (err error) {
	if err := os.MkdirAll(filepath.Dir(target), 0o755); err != nil { //nolint:gosec // The server's account reads it.
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(target), "download-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(work)) }()

	// npm checks the archive's integrity, and `pack` runs none of its scripts.
	if err := runIn(ctx, work, "npm", "pack", "--ignore-scripts", "--loglevel=error", spec); err != nil {
		return err
	}
	archive := strings.NewReplacer("/", "-", "@", "-").Replace(spec[1:]) + ".tgz"
	if err := runIn(ctx, work, "tar", "-xzof", archive); err != nil {
		return err
	}
	unpacked := filepath.Join(work, "package")
	if err := errors.Join(restoreLinks(unpacked), runIn(ctx, unpacked, "chmod", "-R", "a+rX", ".")); err != nil {
		return err
	}
	if err := os.Rename(unpacked, target); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	return nil
}

func runIn(ctx context.Context, dir, program string, args ...string) error {
	cmd := exec.CommandContext(ctx, program, args...) //nolint:gosec // Callers pass fixed programs.
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w %s", program, err, strings.TrimSpace(string(out)))
	}
	return nil
}

// restoreLinks makes the symbolic links that the package lists, because an npm
// archive cannot hold any.
func restoreLinks(dir string) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close() //nolint:errcheck // A directory handle has nothing to flush.
	text, err := root.ReadFile("native/pg-symlinks.json")
	if err != nil {
		return err
	}
	var links []struct{ Source, Target string }
	if err := json.Unmarshal(text, &links); err != nil {
		return fmt.Errorf("read pg-symlinks.json: %w", err)
	}
	for _, link := range links {
		source, err := filepath.Rel(filepath.Dir(link.Target), link.Source)
		if err == nil {
			err = root.Symlink(source, link.Target)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
