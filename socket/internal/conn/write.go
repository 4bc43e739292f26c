package conn

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"time"
)

const (
	// connsPerTurn is how many connections a flusher takes off the list at once.
	connsPerTurn = 64
	// connsPerFlusher is the length of the list that calls for one more flusher.
	connsPerFlusher = 256
)

// flusher writes out the connections that have something queued. The frames
// that arrive while one waits its turn go out in the same write. Its goroutines
// live only while there is work, and never wait on a socket.
type flusher struct {
	mu      sync.Mutex
	list    []*Conn
	head    int
	running int
}

func (f *flusher) add(c *Conn) {
	f.mu.Lock()
	f.list = append(f.list, c)
	start := len(f.list)-f.head > f.running*connsPerFlusher && f.running < processors
	if start {
		f.running++
	}
	f.mu.Unlock()
	if start {
		c.group.goroutines.Go(f.run)
	}
}

var processors = runtime.GOMAXPROCS(0)

func (f *flusher) run() {
	var turn [connsPerTurn]*Conn
	for {
		f.mu.Lock()
		n := copy(turn[:], f.list[f.head:])
		clear(f.list[f.head : f.head+n])
		if f.head += n; f.head > len(f.list)/2 {
			left := copy(f.list, f.list[f.head:])
			clear(f.list[left:])
			f.list, f.head = f.list[:left], 0
		}
		if n == 0 {
			f.running--
			f.mu.Unlock()
			return
		}
		f.mu.Unlock()
		for _, c := range turn[:n] {
			c.mu.Lock()
			free := !c.writing
			c.scheduled, c.writing = false, true
			c.mu.Unlock()
			if free {
				c.write()
			}
		}
	}
}

// pen is what one write needs. It is pooled, so that a write allocates nothing.
type pen struct {
	buffer []byte
	data   []byte
	large  *Frame
	try    func(fd uintptr) bool
}

var pens = sync.Pool{New: func() any {
	p := &pen{buffer: make([]byte, 0, writeBytes+writeBytes/4)}
	p.try = func(fd uintptr) bool {
		p.data = p.data[sendNow(fd, p.data):]
		return true // whatever is left, also after an error, goes to writeSlowly
	}
	return p
}}

func (c *Conn) fill(p *pen) {
	if p.large != nil {
		c.group.release(p.large)
	}
	p.data, p.large = c.take(p.buffer)
}

func (c *Conn) putPen(p *pen) {
	if p.large != nil {
		c.group.release(p.large)
	}
	p.data, p.large = nil, nil
	pens.Put(p)
}

// write makes one write that cannot block. The caller has set c.writing.
func (c *Conn) write() {
	p := pens.Get().(*pen)
	c.mu.Lock()
	c.fill(p)
	c.mu.Unlock()
	if len(p.data) > 0 && c.raw != nil {
		_ = c.raw.Write(p.try) // writeSlowly meets the same error
	}
	if len(p.data) > 0 {
		c.group.goroutines.Go(func() { c.writeSlowly(p) })
		return
	}
	c.putPen(p)
	c.mu.Lock()
	c.stopWriting()
}

// stopWriting gives up the right to write, and releases c.mu.
func (c *Conn) stopWriting() {
	c.blocked = false
	switch {
	case c.bytes.Load() > 0:
		c.writing = false
		c.schedule()
	case c.closing.Load(): // c.writing stays set for good
		c.mu.Unlock()
		c.finishWriting()
	default:
		c.writing = false
		c.mu.Unlock()
	}
}

// writeSlowly empties the queue of a socket that is full, or that has TLS.
func (c *Conn) writeSlowly(p *pen) {
	defer c.putPen(p)
	c.mu.Lock()
	for c.blocked = true; len(p.data) > 0; c.fill(p) {
		c.mu.Unlock()
		if p.large != nil {
			c.unfinished.Store(int64(len(p.large.bytes)))
		}
		err := c.writeAll(p.data)
		if c.unfinished.Store(0); err != nil {
			c.close(nil, true)
			c.finishWriting()
			c.abort()
			return
		}
		c.mu.Lock()
	}
	_ = c.wire.SetWriteDeadline(time.Time{}) // it fails only on a closed socket
	c.stopWriting()
}

func (c *Conn) writeAll(data []byte) error {
	stall := c.group.config.StallTimeout
	// The kernel reports room only when there is plenty, so short waits notice a
	// slow reader that one long wait would take for stalled. TLS survives no time-out.
	patience := stall / 8
	if c.raw == nil {
		patience = stall
	}
	defer c.stuck.Store(0)
	for c.stuck.Store(int64(c.group.clock())); len(data) > 0; {
		_ = c.wire.SetWriteDeadline(time.Now().Add(patience)) // the write reports a closed socket
		n, err := c.wire.Conn.Write(data[:min(len(data), writeBytes)])
		if data = data[n:]; err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		if n > 0 && (err == nil || c.raw != nil) {
			c.stuck.Store(int64(c.group.clock()))
		}
		if waited := c.group.clock() - time.Duration(c.stuck.Load()); waited >= stall {
			c.kick("stalled", codePolicy, fmt.Sprintf("slow client: it read nothing for %s while data waited (--stall-timeout)", stall))
			if c.raw == nil || waited >= stall+lingerTimeout {
				return os.ErrDeadlineExceeded
			}
		}
	}
	return nil
}
