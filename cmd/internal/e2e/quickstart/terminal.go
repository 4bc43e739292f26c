// Package quickstart tests what a newcomer does first: the README, dev, listen,
// token and the recipes. It lends its terminals to the inspector's suite.
package quickstart

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"pgrealtime/cmd/internal/e2e"
)

// Terminal is a command in the foreground of a terminal: it has a process group
// of its own, and is interrupted when the test ends.
type Terminal struct {
	Stdout, Stderr Screen

	cmd    *exec.Cmd
	exited chan struct{}
}

// Screen collects one stream of a Terminal.
type Screen struct {
	mu   sync.Mutex
	text strings.Builder
}

func (s *Screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(p)
}

func (s *Screen) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

// Open starts a command that e2e.Command prepared.
func Open(t *testing.T, cmd *exec.Cmd) *Terminal {
	t.Helper()
	term := &Terminal{cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &term.Stdout, &term.Stderr
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setpgid = true
	cmd.Cancel = func() error { return term.Signal(syscall.SIGINT) }
	cmd.WaitDelay = e2e.Timeout
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait()
		close(term.exited)
	}()
	t.Cleanup(func() {
		<-term.exited
		if t.Failed() || strings.Contains(term.Stderr.String(), "DATA RACE") {
			t.Errorf("%q printed:\n%s%s", cmd.Args[1:], &term.Stdout, &term.Stderr)
		}
	})
	return term
}

// Signal signals the whole process group, as a terminal does.
func (term *Terminal) Signal(signal syscall.Signal) error {
	if term.over() {
		return os.ErrProcessDone
	}
	return syscall.Kill(-term.cmd.Process.Pid, signal)
}

func (term *Terminal) over() bool {
	select {
	case <-term.exited:
		return true
	default:
		return false
	}
}

// Wait returns the exit code.
func (term *Terminal) Wait(t *testing.T) int {
	t.Helper()
	select {
	case <-term.exited:
	case <-time.After(e2e.Timeout):
		t.Fatalf("%q still runs after %s", term.cmd.Args[1:], e2e.Timeout)
	}
	return term.cmd.ProcessState.ExitCode()
}

// Expect waits until the text is on either stream.
func (term *Terminal) Expect(t *testing.T, text string) {
	t.Helper()
	e2e.Eventually(t, text, func() bool {
		over := term.over()
		found := strings.Contains(term.Stdout.String(), text) || strings.Contains(term.Stderr.String(), text)
		if over && !found {
			t.Fatalf("%q ended without printing %s", term.cmd.Args[1:], text)
		}
		return found
	})
}

// Dev is a terminal in which dev is ready.
type Dev struct{ *Terminal }

// OpenDev starts a command that runs dev, on a free port, and waits for its welcome.
func OpenDev(t *testing.T, cmd *exec.Cmd) Dev {
	t.Helper()
	cmd.Env = append(cmd.Env, "PGREALTIME_LISTEN=127.0.0.1:0")
	dev := Dev{Open(t, cmd)}
	dev.Expect(t, "Ctrl-C stops everything")
	return dev
}

// Value returns what the welcome lists under a name, such as "API URL".
func (dev Dev) Value(t *testing.T, name string) string {
	t.Helper()
	match := regexp.MustCompile(`(?m)^  ` + regexp.QuoteMeta(name) + ` +(\S+)$`).FindStringSubmatch(dev.Stdout.String())
	if match == nil {
		t.Fatalf("dev did not print the %s", name)
	}
	return match[1]
}
