package conn

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/lxzan/gws"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

const (
	// unsentBytes bounds what waits in the kernel, where a reply cannot pass it.
	unsentBytes = 256 << 10
	// lingerTimeout is how long a client gets to read up to its close frame.
	lingerTimeout = 30 * time.Second
	// maxLingering bounds the sockets that wait for that.
	maxLingering = 256
)

// Conn is one client. Its methods are safe for concurrent use.
type Conn struct {
	group   *Group
	wire    wire
	raw     syscall.RawConn // nil under TLS
	handler Handler
	limiter *rate.Limiter

	heard atomic.Int64 // by the group's clock
	// stuck is when a full socket last took anything, or zero while it is not full.
	stuck atomic.Int64
	// unfinished is the size of a large frame that a full socket has taken part of.
	unfinished atomic.Int64
	pinged     time.Duration // belongs to Group.Run

	// bytes is the size of the queued frames. Only holders of mu change it.
	bytes   atomic.Int64
	closing atomic.Bool

	mu     sync.Mutex
	queue  fifo
	urgent fifo
	// scheduled is set while the flusher has the connection on its list, and
	// writing while some goroutine has the right to write.
	scheduled, writing bool
	blocked            bool          // the socket took less than it was given
	drained            chan struct{} // closed when the queue has shrunk; nil while nobody waits
	peerDone           bool          // nothing more will be read
	flushed            bool          // the close frame is written, or never will be
}

func newConn(g *Group, socket net.Conn) *Conn {
	c := &Conn{group: g, limiter: rate.NewLimiter(rate.Limit(g.config.MessagesPerSecond), g.config.MessagesPerSecond)}
	c.wire = wire{Conn: socket, conn: c}
	c.heard.Store(int64(g.clock()))
	if tcp, ok := socket.(*net.TCPConn); ok {
		if c.raw, _ = tcp.SyscallConn(); c.raw != nil {
			_ = c.raw.Control(func(fd uintptr) { // without the option, replies only wait longer
				_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentBytes) //nolint:gosec // a descriptor fits
			})
		}
	}
	return c
}

// wire is the socket as gws sees it. After the handshake gws writes nothing but
// a close frame, which must not land inside one of ours.
type wire struct {
	net.Conn
	conn     *Conn
	upgraded bool
}

func (w *wire) Write(frame []byte) (int, error) {
	if !w.upgraded {
		return w.Conn.Write(frame)
	}
	c, code := w.conn, uint16(0)
	if len(frame) >= 4 {
		code = binary.BigEndian.Uint16(frame[2:])
	}
	switch code {
	case codeTooLarge:
		c.kick("too_large", code, fmt.Sprintf("the message is larger than %d bytes (--max-message-bytes)", c.group.config.MaxMessageBytes))
	case codeProtocol:
		c.kick("protocol", code, "a frame breaks the WebSocket protocol")
	default: // the client has said goodbye, or is gone
		c.close(closeFrame(1000, ""), true)
	}
	return len(frame), nil
}

func (w *wire) Close() error {
	if !w.upgraded {
		return w.Conn.Close()
	}
	return nil
}

// events connects gws to the Conn.
type events struct{ gws.BuiltinEventHandler }

func connOf(ws *gws.Conn) *Conn {
	c := ws.NetConn().(*wire).conn
	c.heard.Store(int64(c.group.clock()))
	if delay := c.limiter.Reserve().Delay(); delay > 0 {
		time.Sleep(delay)
	}
	return c
}

func (events) OnPing(ws *gws.Conn, payload []byte) {
	connOf(ws).SendFirst(frame(gws.OpcodePong, append(Buffer(len(payload)), payload...)))
}

func (events) OnPong(ws *gws.Conn, _ []byte) { connOf(ws) }

func (events) OnMessage(ws *gws.Conn, message *gws.Message) {
	if c := connOf(ws); !c.closing.Load() {
		c.deliver(message)
	}
	_ = message.Close() // it only recycles the buffer
}

func (c *Conn) deliver(message *gws.Message) {
	defer func() {
		if cause := recover(); cause != nil {
			c.group.log.Error("a bug in pgrealtime ended a connection; please report it", "cause", cause, "stack", string(debug.Stack()))
			c.kick("internal", codeInternal, "internal error; see the server's log")
		}
	}()
	c.handler.Message(message.Opcode == gws.OpcodeBinary, message.Bytes())
}

func (c *Conn) read(ws *gws.Conn) {
	defer c.finish()
	defer func() {
		if recover() != nil { // gws panics on a length with its top bit set
			c.kick("protocol", codeProtocol, "a frame has an invalid length")
		}
	}()
	ws.ReadLoop()
}

// finish runs when gws has stopped reading.
func (c *Conn) finish() {
	defer c.group.goroutines.Done()
	c.close(nil, true)
	// Closing a socket with unread data resets it, and the client may lose the close frame.
	_ = c.wire.SetReadDeadline(time.Now().Add(time.Second))
	_, _ = io.Copy(io.Discard, c.wire.Conn)
	c.mu.Lock()
	c.peerDone = true
	done := c.flushed
	c.mu.Unlock()
	if done {
		c.abort()
	}
}

// kick closes the connection for a fault, and drops what is queued.
func (c *Conn) kick(label string, code uint16, reason string) {
	if c.close(closeFrame(code, reason), true) {
		c.group.closes.WithLabelValues(label).Inc()
		c.group.log.Info("closed a connection", "reason", reason, "client", c.wire.RemoteAddr().String())
	}
}

// Dismiss closes the connection after what is queued, so that the client
// connects again. label names the cause in the metrics.
func (c *Conn) Dismiss(label, reason string) {
	if c.close(closeFrame(codeTryAgain, reason), false) {
		c.group.closes.WithLabelValues(label).Inc()
		c.group.log.Info("closed a connection", "reason", reason, "client", c.wire.RemoteAddr().String())
	}
}

func (c *Conn) shutDown() {
	c.close(closeFrame(codeGoingAway, "the server is shutting down; connect again"), false)
}

// close queues the last frame, if any, and reports whether it was first to.
func (c *Conn) close(last *Frame, drop bool) bool {
	g := c.group
	c.mu.Lock()
	if c.closing.Swap(true) {
		c.mu.Unlock()
		return false
	}
	if drop {
		c.dropQueues()
	}
	if last != nil {
		c.push(&c.queue, last)
	}
	c.signalDrained()
	blocked := c.blocked
	c.schedule()

	g.mu.Lock()
	g.open--
	g.admitted--
	crowded := len(g.conns)-g.open > maxLingering && !g.stopping
	g.mu.Unlock()
	g.goroutines.Go(c.handler.Closed) // the caller may hold any lock
	if blocked && crowded {
		c.abort()
	}
	return true
}

// finishWriting runs once, when a closing connection has nothing left to write.
func (c *Conn) finishWriting() {
	c.mu.Lock()
	c.flushed = true
	c.dropQueues()
	done := c.peerDone
	c.mu.Unlock()
	if tcp, ok := c.wire.Conn.(*net.TCPConn); ok && !done && tcp.CloseWrite() == nil {
		// The reader ends at the client's answer or at this deadline, and closes the socket.
		_ = tcp.SetReadDeadline(time.Now().Add(time.Second))
		return
	}
	c.abort()
}

// abort closes the socket at once, which ends the reader and any writer.
func (c *Conn) abort() {
	socket := c.wire.Conn
	if secure, ok := socket.(interface{ NetConn() net.Conn }); ok {
		socket = secure.NetConn() // closing TLS would write, and might wait
	}
	_ = socket.Close()
	c.group.mu.Lock()
	defer c.group.mu.Unlock()
	delete(c.group.conns, c)
}
