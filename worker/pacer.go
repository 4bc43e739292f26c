package worker

import (
	"net"
	"syscall"
	"time"
)

const (
	// The walsender sends each message in a packet of its own, and waking a reader
	// for each costs it more than decoding does. Past busyReads reads in one
	// busyWindow, the reader lets packets gather, for as long as they keep coming.
	busyWindow  = 2 * time.Millisecond
	busyReads   = 12
	gatherTime  = 500 * time.Microsecond
	gatherBytes = 64 << 10
)

// pacer trades a little latency for throughput, only while the stream is busy.
type pacer struct {
	socket syscall.RawConn // nil where it has no options
	since  time.Time
	reads  int
}

func newPacer(conn net.Conn) *pacer {
	if secure, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = secure.NetConn()
	}
	p := &pacer{}
	if socket, ok := conn.(syscall.Conn); ok {
		p.socket, _ = socket.SyscallConn() // without it, the wait saves less
	}
	return p
}

// beforeRead is called when everything that has arrived is handled.
func (p *pacer) beforeRead() {
	if now := time.Now(); now.Sub(p.since) > busyWindow {
		p.since, p.reads = now, 0
	}
	if p.reads++; p.reads < busyReads {
		return
	}
	p.wakeAt(gatherBytes)
	time.Sleep(gatherTime)
	p.wakeAt(1)
	p.since = time.Now().Add(gatherTime - busyWindow)
}

// wakeAt sets how many bytes must wait before the kernel reports the socket readable.
func (p *pacer) wakeAt(bytes int) {
	if p.socket != nil {
		_ = p.socket.Control(func(fd uintptr) { // it fails only on a closed socket, which the read reports
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVLOWAT, bytes) //nolint:gosec // a descriptor fits
		})
	}
}
