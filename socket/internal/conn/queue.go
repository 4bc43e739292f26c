package conn

import "context"

const (
	// busyBytes is the backlog at which events that can wait elsewhere should.
	busyBytes = 1 << 20
	// writeBytes is the most that is gathered for one write.
	writeBytes = 64 << 10
	// frameOverhead approximates the memory of a queued frame beside its bytes.
	frameOverhead = 64
)

type fifo struct {
	frames []*Frame
	head   int
}

func (q *fifo) peek() *Frame {
	if q.head == len(q.frames) {
		return nil
	}
	return q.frames[q.head]
}

func (q *fifo) pop() {
	q.frames[q.head] = nil
	if q.head++; q.head == len(q.frames) {
		q.frames, q.head = q.frames[:0], 0
	} else if q.head >= 1024 && q.head > len(q.frames)/2 {
		n := copy(q.frames, q.frames[q.head:])
		clear(q.frames[n:])
		q.frames, q.head = q.frames[:n], 0
	}
}

// Send queues a frame. A client that is too far behind is closed instead.
func (c *Conn) Send(f *Frame) { c.send(f, false) }

// SendFirst is as Send, but the frame passes those that wait for a slow client.
func (c *Conn) SendFirst(f *Frame) { c.send(f, true) }

func (c *Conn) send(f *Frame, first bool) {
	g := c.group
	c.mu.Lock()
	if c.closing.Load() {
		c.mu.Unlock()
		return
	}
	before := c.bytes.Load()
	if before > writeBytes && before > int64(max(g.config.MaxQueuedBytes/4, 2*g.config.MaxMessageBytes)) {
		c.mu.Unlock()
		c.kick("backlog", codePolicy, "slow client: it is behind by more than a quarter of --max-queued-bytes")
		return
	}
	if first && c.blocked {
		c.push(&c.urgent, f)
	} else {
		c.push(&c.queue, f)
	}
	// A sender that outruns the flusher does its work, and so paces itself.
	if before+int64(len(f.bytes)) >= writeBytes && !c.writing {
		c.writing = true
		c.mu.Unlock()
		c.write()
	} else {
		c.schedule()
	}
	g.shed()
}

// schedule sees to it that the queue gets written. It releases c.mu.
func (c *Conn) schedule() {
	due := !c.scheduled && !c.writing
	c.scheduled = c.scheduled || due
	c.mu.Unlock()
	if due {
		c.group.flusher.add(c)
	}
}

func (c *Conn) push(q *fifo, f *Frame) {
	q.frames = append(q.frames, f)
	c.bytes.Add(int64(len(f.bytes)))
	if f.queues.Add(1) == 1 {
		c.group.queued.Add(int64(len(f.bytes) + frameOverhead))
	}
}

func (g *Group) release(f *Frame) {
	if f.queues.Add(-1) == 0 {
		g.queued.Add(-int64(len(f.bytes) + frameOverhead))
	}
}

// take removes the next frames from the queue. It copies small ones into
// buffer. A large one it returns as it is, still counted against the node.
func (c *Conn) take(buffer []byte) (data []byte, large *Frame) {
	data = buffer[:0]
	for _, q := range [...]*fifo{&c.urgent, &c.queue} {
		for f := q.peek(); f != nil; f = q.peek() {
			if len(data)+len(f.bytes) > cap(data) {
				if len(data) == 0 {
					q.pop()
					data, large = f.bytes, f
				}
				c.taken(len(data))
				return data, large
			}
			q.pop()
			data = append(data, f.bytes...)
			c.group.release(f)
		}
	}
	c.taken(len(data))
	return data, nil
}

func (c *Conn) taken(bytes int) {
	if c.bytes.Add(-int64(bytes)) < writeBytes {
		c.signalDrained()
	}
}

func (c *Conn) dropQueues() {
	for _, q := range [...]*fifo{&c.urgent, &c.queue} {
		for _, f := range q.frames[q.head:] {
			c.group.release(f)
		}
		*q = fifo{}
	}
	c.bytes.Store(0)
}

// trim frees the queues' memory if they are empty.
func (c *Conn) trim() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bytes.Load() == 0 {
		c.queue, c.urgent = fifo{}, fifo{}
	}
}

// Busy reports that the client is behind, so that whoever can hold events back
// should.
func (c *Conn) Busy() bool {
	g, bytes := c.group, c.bytes.Load()
	return bytes >= writeBytes && (bytes >= busyBytes || g.queued.Load() > int64(g.config.MaxQueuedBytes/4)) || c.closing.Load()
}

// Drained waits until the client has nearly caught up, or ctx ends.
func (c *Conn) Drained(ctx context.Context) {
	c.mu.Lock()
	if c.bytes.Load() < writeBytes && !c.closing.Load() {
		c.mu.Unlock()
		return
	}
	if c.drained == nil {
		c.drained = make(chan struct{})
	}
	drained := c.drained
	c.mu.Unlock()
	select {
	case <-drained:
	case <-ctx.Done():
	}
}

func (c *Conn) signalDrained() {
	if c.drained != nil {
		close(c.drained)
		c.drained = nil
	}
}
