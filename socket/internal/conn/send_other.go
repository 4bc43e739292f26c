//go:build !linux

package conn

import "syscall"

// sendNow writes what the socket takes at once, and returns how much that was.
func sendNow(fd uintptr, data []byte) int {
	n, _ := syscall.Write(int(fd), data) // an error leaves the rest to a blocking write, which meets it again
	return max(n, 0)
}
