package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
)

// Node runs a script of testdata/clients under the Node version pinned there, and returns its
// standard output. It fails the test unless the script exits with zero. The script finds env, and
// Secret as JWT_SECRET, in its environment.
func Node(t testing.TB, script string, env map[string]string, nodeFlags ...string) string {
	t.Helper()
	prepared := NodeCommand(t, script, env, nodeFlags...)
	ctx, cancel := context.WithTimeout(t.Context(), 4*Timeout)
	defer cancel()
	var stdout, stderr logBuffer
	cmd := child(ctx, prepared.Path, prepared.Args[1:]...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = prepared.Dir, prepared.Env, &stdout, &stderr
	if err := cmd.Run(); err != nil {
		t.Fatalf("node %s: %v\n%s%s", script, err, &stdout, &stderr)
	}
	return stdout.String()
}

// NodeCommand prepares what Node runs, for a test that talks to the script meanwhile. The process
// is killed when the test ends.
func NodeCommand(t testing.TB, script string, env map[string]string, nodeFlags ...string) *exec.Cmd {
	t.Helper()
	if err := installClients(); err != nil {
		t.Fatal(err)
	}
	cmd := child(t.Context(), nodePath(), append(nodeFlags, script)...)
	cmd.Dir = clientsDir()
	cmd.Env = append(cmd.Env, "JWT_SECRET="+Secret)
	for name, value := range env {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	return cmd
}

func clientsDir() string { return filepath.Join(Root(), "testdata", "clients") }

func nodePath() string { return filepath.Join(clientsDir(), "node_modules", ".bin", "node") }

// installClients runs npm ci unless it has been run. Suites are separate processes, so they take
// turns by a lock on the folder.
var installClients = sync.OnceValue(func() error {
	dir, err := os.Open(clientsDir())
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX); err != nil { //nolint:gosec // A descriptor fits an int.
		return fmt.Errorf("lock %s: %w", dir.Name(), err)
	}
	// npm writes this file last, so an install that was cut short lacks it.
	if _, err := os.Stat(filepath.Join(clientsDir(), "node_modules", ".package-lock.json")); err == nil {
		return nil
	}
	cmd := exec.Command("npm", "ci", "--no-audit", "--no-fund")
	cmd.Dir = clientsDir()
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("npm ci in %s (the client tests need npm on PATH): %w\n%s", cmd.Dir, err, output)
	}
	return nil
})
