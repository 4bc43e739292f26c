package e2e

import (
	"bytes"
	"context"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Server is `pgrealtime serve` as a process. It is stopped when the test that started it ends, and
// a panic or a data race in its log fails that test. Parallel subtests may share one, as long as
// none stops it.
type Server struct {
	// Addr is the host and port, which Restart keeps.
	Addr string

	databaseURL string
	flags       []string
	log         logBuffer
	process     *os.Process
	exited      chan struct{}
	exitCode    int // Valid once exited is closed.
}

// Serve starts a server on a free port, with Secret and the flags, and waits until it is ready.
func Serve(t testing.TB, databaseURL string, flags ...string) *Server {
	t.Helper()
	s := Launch(t, databaseURL, flags...)
	s.WaitReady(t)
	return s
}

// Launch is Serve for a server that may not get ready: it waits only until it listens.
func Launch(t testing.TB, databaseURL string, flags ...string) *Server {
	t.Helper()
	s := &Server{Addr: "127.0.0.1:0", databaseURL: databaseURL, flags: flags}
	t.Cleanup(func() {
		if s.process == nil {
			return
		}
		s.Stop(t)
		if log := s.Log(); crashed(log) {
			t.Errorf("the server panicked or raced:\n%s", log)
		} else if t.Failed() {
			t.Logf("the end of the server's log:\n%s", log[max(0, len(log)-6000):])
		}
	})
	s.Start(t)
	return s
}

var listening = regexp.MustCompile(`msg(?:=|":")listening\b.*?\baddress(?:=|":)"?([^\s",]+).*\n`)

// Start starts a stopped server on its old port, and waits until it listens.
func (s *Server) Start(t testing.TB) {
	t.Helper()
	earlier := len(s.Log())
	cmd := child(context.Background(), Binary(t), append([]string{"serve"}, s.flags...)...)
	cmd.Env = append(cmd.Env, "DATABASE_URL="+s.databaseURL, "JWT_SECRET="+Secret, "PGREALTIME_LISTEN="+s.Addr)
	cmd.Stdout, cmd.Stderr = &s.log, &s.log
	if err := cmd.Start(); err != nil {
		t.Fatalf("start the server: %v", err)
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait()
		s.exitCode = cmd.ProcessState.ExitCode()
		close(exited)
	}()
	s.waitRunning(t, "the server to listen", func() bool {
		match := listening.FindStringSubmatch(s.Log()[earlier:])
		if match != nil && match[1] != s.Addr {
			s.Addr = match[1]
		}
		return match != nil
	})
}

// WaitReady waits until /readyz answers 200.
func (s *Server) WaitReady(t testing.TB) {
	t.Helper()
	s.waitRunning(t, "/readyz to answer 200", func() bool {
		response, err := fetch(http.MethodGet, s.URL("/readyz"), nil, nil)
		return err == nil && response.Status == http.StatusOK
	})
}

// waitRunning is Eventually, but gives up at once when the process exits.
func (s *Server) waitRunning(t testing.TB, what string, done func() bool) {
	t.Helper()
	Eventually(t, what, func() bool {
		select {
		case <-s.exited:
			if !done() {
				t.Fatalf("waited for %s, but the server exited with code %d", what, s.exitCode)
			}
			return true
		default:
			return done()
		}
	})
}

// Stop sends SIGTERM, waits for the exit and returns its code. A stopped server stays so.
func (s *Server) Stop(t testing.TB) int {
	t.Helper()
	_ = s.process.Signal(syscall.SIGTERM)
	select {
	case <-s.exited:
	case <-time.After(Timeout):
		t.Errorf("the server still runs %s after SIGTERM", Timeout)
		s.Kill()
	}
	return s.exitCode
}

// Kill is kill -9. It returns once the process is gone.
func (s *Server) Kill() {
	_ = s.process.Kill()
	<-s.exited
}

// Restart stops the server if it runs, starts it on the same port and waits until it is ready.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	s.Stop(t)
	s.Start(t)
	s.WaitReady(t)
}

// Process returns the current process, for its id and for other signals.
func (s *Server) Process() *os.Process { return s.process }

// URL returns the HTTP address of a path.
func (s *Server) URL(path string) string { return "http://" + s.Addr + path }

// Log returns all that the server has printed, across restarts.
func (s *Server) Log() string { return s.log.String() }

// WaitLog returns the first line of the log that contains all the parts, once there is one.
func (s *Server) WaitLog(t testing.TB, parts ...string) string {
	t.Helper()
	var found string
	s.waitRunning(t, "a log line with "+strings.Join(parts, " and "), func() bool {
		for line := range strings.Lines(s.Log()) {
			if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) }) {
				found = line
				return true
			}
		}
		return false
	})
	return found
}

var crash = regexp.MustCompile(`(?m)WARNING: DATA RACE|^panic: |^fatal error: |http: panic serving`)

func crashed(log string) bool { return crash.MatchString(log) }

// logBuffer can be read while a process writes to it.
type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
