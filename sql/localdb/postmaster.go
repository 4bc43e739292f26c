package localdb

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	startTimeout = 2 * time.Minute
	stopTimeout  = 10 * time.Second
)

// postmaster is one run of the server.
type postmaster struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

func startPostmaster(ctx context.Context, c *cluster, port int) (*postmaster, error) {
	cmd := c.command("postgres", "-p", strconv.Itoa(port),
		"-c", "listen_addresses=127.0.0.1", "-c", "unix_socket_directories=")
	output := &logTail{next: c.log}
	cmd.Stdout, cmd.Stderr = output, output
	cmd.WaitDelay = stopTimeout
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start PostgreSQL: %w", c.account.explain(err))
	}
	c.janitor.watch(cmd.Process.Pid)
	p := &postmaster{cmd: cmd, exited: make(chan struct{})}
	go func() {
		defer close(p.exited)
		_ = cmd.Wait() // The log says more than the status does.
		c.janitor.forget()
	}()

	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	tick := time.NewTicker(10 * time.Millisecond)
	defer tick.Stop()
	for !p.ready(c.dir) {
		select {
		case <-tick.C:
		case <-p.exited:
			return nil, fmt.Errorf("PostgreSQL in %s did not start:\n%s", c.dir, output.tail)
		case <-ctx.Done():
			p.stop(true)
			return nil, fmt.Errorf("wait for PostgreSQL to start: %w\n%s", ctx.Err(), output.tail)
		}
	}
	return p, nil
}

// ready reads postmaster.pid, whose first line is the process id and whose
// eighth is the status.
func (p *postmaster) ready(dir string) bool {
	text, err := os.ReadFile(filepath.Join(dir, "postmaster.pid")) //nolint:gosec // A fixed name in our directory.
	lines := strings.Split(string(text), "\n")
	return err == nil && len(lines) >= 8 &&
		lines[0] == strconv.Itoa(p.cmd.Process.Pid) && strings.TrimSpace(lines[7]) == "ready"
}

// stop escalates until the process is gone. A fast shutdown alone would wait
// forever for a replication client that does not answer.
func (p *postmaster) stop(immediate bool) {
	signals := []syscall.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGKILL}
	if immediate {
		signals = signals[1:]
	}
	for _, signal := range signals {
		_ = p.cmd.Process.Signal(signal) // It fails only once the process has exited.
		select {
		case <-p.exited:
			return
		case <-time.After(stopTimeout):
		}
	}
	<-p.exited
}

// logTail passes output on and keeps the end of it, to be read after the exit.
type logTail struct {
	next io.Writer
	tail []byte
}

func (l *logTail) Write(p []byte) (int, error) {
	const keep = 4096
	l.tail = append(l.tail, p...)
	l.tail = l.tail[max(0, len(l.tail)-keep):]
	_, _ = l.next.Write(p) // A broken log must not block the server.
	return len(p), nil
}
