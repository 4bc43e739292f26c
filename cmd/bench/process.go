package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"pgrealtime/cmd/bench/internal/load"
)

// process is a server under measurement.
type process struct {
	pid     int
	logPath string
	exited  chan struct{}
}

// spawn starts a program, waits until ready succeeds, and kills the program at
// the end of the trial. No PGREALTIME_ variable reaches it, so its flags are
// the defaults.
func (t *trial) spawn(ctx context.Context, ready func(context.Context) error, env []string, program string, args ...string) error {
	logFile, err := os.CreateTemp(t.dir, filepath.Base(program)+"-*.log")
	if err != nil {
		return err
	}
	defer func() { _ = logFile.Close() }()
	cmd := exec.Command(program, args...) //nolint:gosec // This program, or the binary that the user named.
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "PGREALTIME_") }), env...)
	cmd.Stdout, cmd.Stderr = logFile, logFile
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return err
	}
	p := &process{pid: cmd.Process.Pid, logPath: logFile.Name(), exited: make(chan struct{})}
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	t.processes = append(t.processes, p)
	t.cleanups = append(t.cleanups, func() error {
		_ = cmd.Process.Kill()
		<-p.exited
		return nil
	})
	return p.await(ctx, ready)
}

func (p *process) await(ctx context.Context, ready func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, load.Patience)
	defer cancel()
	for {
		err := ready(ctx)
		if err == nil {
			return nil
		}
		select {
		case <-p.exited:
			return errors.New("the server exited before it was ready")
		case <-ctx.Done():
			return fmt.Errorf("the server did not become ready: %w", err)
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// cpu returns the user and system time of all the process's threads. It reads
// the clock that clock_getcpuclockid(3) names, which unlike /proc counts
// nanoseconds.
func (p *process) cpu() (time.Duration, error) {
	const schedulerClock = 2
	var used unix.Timespec
	if err := unix.ClockGettime(int32(^p.pid<<3|schedulerClock), &used); err != nil { //nolint:gosec // A pid has 22 bits.
		return 0, fmt.Errorf("read the CPU time of process %d: %w", p.pid, err)
	}
	return time.Duration(used.Nano()), nil
}

// resident returns the process's resident memory in bytes.
func (p *process) resident() (int, error) {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", p.pid))
	if err != nil {
		return 0, err
	}
	var size, pages int
	_, err = fmt.Sscan(string(statm), &size, &pages)
	return pages * os.Getpagesize(), err
}

func (p *process) logTail() string {
	text, err := os.ReadFile(p.logPath)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf("log of process %d:\n%s", p.pid, text[max(0, len(text)-2000):])
}

// freeAddress returns a loopback address that nothing listens on.
func freeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}
