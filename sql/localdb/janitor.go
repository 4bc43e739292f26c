package localdb

import (
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strconv"
	"syscall"
)

// janitorScript remembers the last process id that it read. Its input ends when
// the parent is gone, however that came about. The removal is repeated because
// an initdb may still be writing.
const janitorScript = `
while read -r line; do
	[ "$line" = dismissed ] && exit 0
	pid=$line
done
if [ -n "$pid" ] && kill -QUIT "$pid"; then
	tries=0
	while [ -e "$1/postmaster.pid" ] && [ $((tries += 1)) -le 100 ]; do sleep 0.1; done
fi
if [ "$2" = true ]; then
	rm -rf -- "$1" || { sleep 2; rm -rf -- "$1"; }
fi`

// janitor is a shell that cleans up after a parent that was killed.
type janitor struct {
	cmd   *exec.Cmd
	input io.WriteCloser
}

func startJanitor(dir string, remove bool) (*janitor, error) {
	cmd := exec.Command("/bin/sh", "-c", janitorScript, "pgrealtime-janitor", dir, strconv.FormatBool(remove)) //nolint:gosec // The script is constant.
	cmd.Env = []string{"PATH=/usr/bin:/bin:/run/current-system/sw/bin"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("start the shell that cleans up after PostgreSQL: %w", err)
	}
	return &janitor{cmd, input}, nil
}

// watch names the postmaster to stop. A janitor that is gone costs only the
// cleanup after a kill, so watch and forget report nothing.
func (j *janitor) watch(pid int) { _, _ = fmt.Fprintln(j.input, pid) }

// forget follows the postmaster's exit, after which its id may be reused.
func (j *janitor) forget() { _, _ = fmt.Fprintln(j.input) }

func (j *janitor) dismiss() error {
	_, err := fmt.Fprintln(j.input, "dismissed")
	return errors.Join(err, j.cmd.Wait())
}
