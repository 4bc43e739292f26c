package localdb

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
)

const (
	superuser    = "postgres"
	passwordFile = "pgrealtime.password"
	settingsFile = "pgrealtime.conf"
)

// cluster is a data directory and the means to run programs on it.
type cluster struct {
	bin       string
	dir       string
	handle    *os.File // dir, held open for dataPath
	throwaway bool
	password  string
	account   account
	janitor   *janitor
	log       io.Writer
}

// openCluster initializes the data directory unless it holds a cluster already.
func openCluster(ctx context.Context, opts Options) (*cluster, error) {
	c := &cluster{throwaway: opts.DataDir == "", log: opts.Log}
	var err error
	if c.account, err = serverAccount(); err != nil {
		return nil, err
	}
	if c.bin, err = findBinaries(ctx, opts.BinDir, opts.Log); err != nil {
		return nil, err
	}
	if c.throwaway {
		c.dir, err = os.MkdirTemp("", "pgrealtime-db-")
	} else if c.dir, err = filepath.Abs(opts.DataDir); err == nil {
		err = os.MkdirAll(c.dir, 0o700)
	}
	if err != nil {
		return nil, fmt.Errorf("create the data directory: %w", err)
	}
	if err := c.prepare(ctx, opts.Settings); err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}

func (c *cluster) prepare(ctx context.Context, settings map[string]string) (err error) {
	if c.janitor, err = startJanitor(c.dir, c.throwaway); err != nil {
		return err
	}
	if c.handle, err = os.Open(c.dir); err != nil {
		return fmt.Errorf("open the data directory: %w", err)
	}
	password, err := os.ReadFile(filepath.Join(c.dir, passwordFile))
	switch {
	case err == nil:
		c.password = string(password)
	case errors.Is(err, os.ErrNotExist):
		if err := c.initialize(ctx); err != nil {
			return err
		}
	default:
		return fmt.Errorf("open the data directory: %w", err)
	}
	return c.write(settingsFile, formatSettings(settings), os.O_TRUNC)
}

func (c *cluster) initialize(ctx context.Context) error {
	if names, _ := c.handle.Readdirnames(1); len(names) > 0 {
		return fmt.Errorf("%s is not empty and holds no database that pgrealtime made: choose an empty or new folder", c.dir)
	}
	if err := c.account.own(c.handle); err != nil {
		return err
	}
	c.password = rand.Text()
	locale := "C.UTF-8"
	if runtime.GOOS == "darwin" {
		locale = "en_US.UTF-8"
	}
	secret, err := c.account.secretFile(c.password)
	if err != nil {
		return err
	}
	defer secret.Close() //nolint:errcheck // Only read from here on.

	// initdb is not interrupted: it takes a second, and half a cluster is of no use.
	cmd := c.command("initdb", "--username", superuser, "--auth", "scram-sha-256", "--pwfile", "/dev/fd/4",
		"--encoding", "UTF8", "--locale", locale)
	cmd.ExtraFiles = append(cmd.ExtraFiles, secret)
	if c.throwaway {
		cmd.Args = append(cmd.Args, "--no-sync")
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("initdb: %w\n%s", c.account.explain(err), out)
	}
	return errors.Join(
		c.write("postgresql.conf", "include '"+settingsFile+"'\n", os.O_APPEND),
		c.write(passwordFile, c.password, os.O_TRUNC),
		ctx.Err(),
	)
}

// command runs in a process group of its own, so that Ctrl-C reaches only the
// parent, which then stops things in order.
func (c *cluster) command(program string, args ...string) *exec.Cmd {
	args = append([]string{"-D", c.dataPath()}, args...)
	cmd := exec.Command(filepath.Join(c.bin, program), args...) //nolint:gosec // The user chooses the binaries.
	cmd.Dir = "/"
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C", "TZ=UTC"}
	if path, ok := os.LookupEnv("LD_LIBRARY_PATH"); ok {
		cmd.Env = append(cmd.Env, "LD_LIBRARY_PATH="+path)
	}
	cmd.ExtraFiles = []*os.File{c.handle}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Credential: c.account.credential}
	return cmd
}

// dataPath names the data directory to a child. Root's folders are often
// closed to the server's account, so there it goes by the inherited handle.
func (c *cluster) dataPath() string {
	if runtime.GOOS == "linux" && !c.account.reaches(c.dir) {
		return "/proc/self/fd/3"
	}
	return c.dir
}

// write does not follow a link out of the directory, which belongs to a less
// privileged account when the caller is root.
func (c *cluster) write(name, text string, mode int) error {
	flags := os.O_WRONLY | os.O_CREATE | syscall.O_NOFOLLOW | mode
	f, err := os.OpenFile(filepath.Join(c.dir, name), flags, 0o600) //nolint:gosec // A fixed name in our directory.
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	return errors.Join(err, c.account.own(f), f.Close())
}

func (c *cluster) close() error {
	var errs []error
	if c.handle != nil {
		errs = append(errs, c.handle.Close())
	}
	if c.throwaway {
		errs = append(errs, os.RemoveAll(c.dir))
	}
	if c.janitor != nil {
		errs = append(errs, c.janitor.dismiss())
	}
	return errors.Join(errs...)
}

func formatSettings(overrides map[string]string) string {
	settings := map[string]string{
		"wal_level":              "logical",
		"max_slot_wal_keep_size": "1GB",
	}
	maps.Copy(settings, overrides)
	quote := strings.NewReplacer(`\`, `\\`, `'`, `''`, "\n", `\n`)
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		fmt.Fprintf(&text, "%s = '%s'\n", name, quote.Replace(settings[name]))
	}
	return text.String()
}
