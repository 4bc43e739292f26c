package conn

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// sendNow writes what the socket takes at once, and returns how much that was.
// A paced fan-out is almost nothing but this call. sendto skips the file layer,
// and since it cannot block, the scheduler need not hear of it.
func sendNow(fd uintptr, data []byte) int {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, fd,
		uintptr(unsafe.Pointer(unsafe.SliceData(data))), uintptr(len(data)), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, 0, 0) //nolint:gosec // as package unix does it
	if errno != 0 {
		return 0
	}
	return int(n) //nolint:gosec // at most len(data)
}
