// Package e2e is the harness of the black-box tests, which are its subpackages. It runs the real
// binary as a process and talks to it as a client would.
//
//	func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }
//
//	func TestSend(t *testing.T) {
//		db := testdb.New(t)
//		server := e2e.Serve(t, db.URL, "--idle-timeout", "2s")
//		room := server.Connect(t, e2e.Options{}).Join("room", `{"config": {}}`)
//		db.Exec(t, `select realtime.send('{"n": 1}', 'tick', 'room', false)`)
//		room.Next("broadcast").Expect(t, "payload.n", `1`)
//	}
//
// Wherever a parameter of type any stands for JSON, a string, []byte or json.RawMessage is JSON
// text and everything else is marshalled. Functions that take a testing.TB, and the methods of
// Client and Channel that return no error, fail the test, so call them from its goroutine.
package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"pgrealtime/sql/localdb/testdb"
)

// Timeout bounds every wait. It is generous, because only a failing test sits it out.
const Timeout = 45 * time.Second

// binaryDir holds the built binary while Main runs.
var binaryDir string

// Main runs a suite's tests, then removes the binary and the Postgres cluster that they shared.
func Main(m *testing.M) int {
	dir, err := os.MkdirTemp("", "pgrealtime-e2e-")
	if err != nil {
		fmt.Fprintln(os.Stderr, "e2e:", err)
		return 1
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binaryDir = dir
	return testdb.Main(m)
}

// Root returns the root of the repository.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..", "..")
}

// Binary returns the path of pgrealtime, which it builds once, with the race detector if the
// tests have it.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

var build = sync.OnceValues(func() (string, error) {
	if binaryDir == "" {
		return "", errors.New("the suite's TestMain must call e2e.Main")
	}
	if err := dependOnSources(); err != nil {
		return "", err
	}
	path := filepath.Join(binaryDir, "pgrealtime")
	args := []string{"build", "-buildvcs=false", "-o", path}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	cmd := exec.Command("go", append(args, "./cmd/pgrealtime")...) //nolint:gosec // The arguments are the harness's own.
	cmd.Dir = Root()
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build pgrealtime: %w\n%s", err, output)
	}
	return path, nil
})

// dependOnSources lists every source folder. go test caches a result until something that the test
// opened changes, and it cannot see what a child process reads.
func dependOnSources() error {
	return filepath.WalkDir(Root(), func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && (entry.Name() == ".git" || entry.Name() == "node_modules") {
			return filepath.SkipDir
		}
		return err
	})
}

// Command prepares pgrealtime with the arguments, for a test that needs its own pipes or signals.
// It inherits no configuration from the environment, and is killed when the test ends.
func Command(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	return child(t.Context(), Binary(t), args...)
}

func child(ctx context.Context, path string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, path, args...) //nolint:gosec // Tests choose what runs.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return name == "DATABASE_URL" || name == "JWT_SECRET" ||
			strings.HasPrefix(name, "PGREALTIME_") && name != "PGREALTIME_POSTGRES_BIN"
	})
	cmd.Env = append(cmd.Env, "GORACE=atexit_sleep_ms=0")
	cmd.WaitDelay = time.Second
	dieWithParent(cmd)
	return cmd
}

// Result is what a finished command left.
type Result struct {
	Stdout, Stderr string
	ExitCode       int
}

// Run runs a command to its end, with Secret as JWT_SECRET. An exit code other than zero is the
// caller's to judge; a panic or a data race fails the test.
func Run(t testing.TB, args ...string) Result {
	t.Helper()
	path := Binary(t)
	ctx, cancel := context.WithTimeout(t.Context(), 2*Timeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := child(ctx, path, args...)
	cmd.Env = append(cmd.Env, "JWT_SECRET="+Secret)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := cmd.Run()
	if ctx.Err() != nil || cmd.ProcessState == nil || crashed(stderr.String()) {
		t.Fatalf("pgrealtime %s: %v\n%s%s", strings.Join(args, " "), err, &stdout, &stderr)
	}
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), ExitCode: cmd.ProcessState.ExitCode()}
}

// Eventually polls until done reports true. It is for state that announces no change, such as a
// metric or a catalog view; what names the condition in the failure.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	deadline := time.After(Timeout)
	tick := time.NewTicker(20 * time.Millisecond)
	defer tick.Stop()
	for !done() {
		select {
		case <-tick.C:
		case <-deadline:
			t.Fatalf("waited %s for %s", Timeout, what)
		}
	}
}
