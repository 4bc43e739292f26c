package e2e

import (
	"os/exec"
	"syscall"
)

// dieWithParent keeps a test binary that times out or is killed from leaving servers behind.
func dieWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
