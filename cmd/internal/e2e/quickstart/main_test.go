package quickstart

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

// shell prepares a script for sh in an empty folder, with env on top of the harness's environment.
func shell(t *testing.T, script string, env ...string) *exec.Cmd {
	t.Helper()
	cmd := e2e.Command(t)
	cmd.Path, cmd.Args, cmd.Dir = "/bin/sh", []string{"sh", "-ec", script}, t.TempDir()
	cmd.Env = append(cmd.Env, env...)
	return cmd
}

// succeed runs a command to its end and returns its standard output.
func succeed(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	term := Open(t, cmd)
	if code := term.Wait(t); code != 0 {
		t.Fatalf("exit code %d", code)
	}
	return term.Stdout.String()
}

// fail runs a command that must exit with an error that contains cause, and with no output.
func fail(t *testing.T, cmd *exec.Cmd, cause string) {
	t.Helper()
	term := Open(t, cmd)
	if code := term.Wait(t); code <= 0 || !strings.Contains(term.Stderr.String(), cause) || term.Stdout.String() != "" {
		t.Errorf("exit code %d; want a failure that names %q on standard error alone", code, cause)
	}
}

// blocks returns the fenced blocks of one language in a page of the repository.
func blocks(t *testing.T, page, language string) []string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(e2e.Root(), filepath.Clean(page)))
	if err != nil {
		t.Fatal(err)
	}
	var found []string
	for _, match := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```$").FindAllSubmatch(content, -1) {
		found = append(found, string(match[1]))
	}
	return found
}

// lines returns the lines of a block that are no comments.
func lines(block string) []string {
	return regexp.MustCompile(`(?m)^[^#\n].*$`).FindAllString(block, -1)
}
