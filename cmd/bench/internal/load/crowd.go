// Package load is the benchmark's load generator: many WebSocket clients that
// one goroutine reads through epoll, at the price of one read per wake-up and
// one byte search per delivery, and the checks that every delivery arrived.
package load

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const (
	// Patience is how long a server may make no progress before a wait fails.
	Patience = 30 * time.Second

	dialers       = 8
	asksInFlight  = 256
	pollTimeoutMs = 50
)

// Replies judges a frame that holds no stamp. It returns how many requests the
// frame acknowledges, or the refusal that it carries.
type Replies func(payload []byte) (acks int, err error)

// Crowd is a set of clients, numbered in the order of Dial. Its methods are for
// one goroutine.
type Crowd struct {
	epoll   int
	replies Replies
	checker Checker
	stopped chan struct{}

	// mu is held while the reader handles a batch of ready sockets.
	mu      sync.Mutex
	conns   []*conn
	acks    int
	frames  int
	closing bool
	fault   error
	awaited func() bool
	reached chan struct{}
}

// NewCrowd starts a reader that reports each delivery to checker.
func NewCrowd(replies Replies, checker Checker) (*Crowd, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	c := &Crowd{epoll: epoll, replies: replies, checker: checker, stopped: make(chan struct{})}
	go c.run()
	return c, nil
}

// Close stops the reader and resets every connection.
func (c *Crowd) Close() {
	c.mu.Lock()
	c.closing = true
	c.mu.Unlock()
	<-c.stopped
	for _, client := range c.conns {
		_ = unix.Close(client.fd)
	}
	_ = unix.Close(c.epoll)
}

// Dial adds n clients. The url has the scheme http.
func (c *Crowd) Dial(ctx context.Context, url string, n int) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(dialers)
	for range n {
		group.Go(func() error {
			client, err := dial(ctx, url)
			if err != nil {
				return err
			}
			c.mu.Lock()
			defer c.mu.Unlock()
			event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(len(c.conns))} //nolint:gosec // The file limit bounds it.
			c.conns = append(c.conns, client)
			return unix.EpollCtl(c.epoll, unix.EPOLL_CTL_ADD, client.fd, &event)
		})
	}
	return group.Wait()
}

// Send writes whole frames as one client.
func (c *Crowd) Send(client int, frames []byte) error { return c.conns[client].write(frames) }

// Ask sends n requests, the clients taking turns, and waits for all their
// acknowledgements. At most 256 are unanswered at a time.
func (c *Crowd) Ask(ctx context.Context, n int, request func(i int) []byte) error {
	c.mu.Lock()
	before := c.acks
	c.mu.Unlock()
	for sent, answered := 0, 0; answered < n; {
		for ; sent < min(n, answered+asksInFlight); sent++ {
			if err := c.Send(sent%len(c.conns), request(sent)); err != nil {
				return err
			}
		}
		seen := answered
		err := c.Await(ctx, func() bool {
			answered = c.acks - before
			return answered > seen
		})
		if err != nil {
			return fmt.Errorf("%d of %d requests were answered: %w", seen, n, err)
		}
	}
	return nil
}

// Await blocks until condition holds. The condition runs under the reader's
// lock, so it may look at the checker. Await fails on any wrong delivery,
// refusal or disconnect so far, and when nothing arrives for Patience.
func (c *Crowd) Await(ctx context.Context, condition func() bool) error {
	reached := make(chan struct{})
	c.mu.Lock()
	c.awaited, c.reached = condition, reached
	c.wake()
	progress := c.acks + c.frames
	c.mu.Unlock()
	for {
		var err error
		select {
		case <-reached:
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-time.After(Patience):
			err = fmt.Errorf("nothing arrived for %s", Patience)
		}
		c.mu.Lock()
		if now := c.acks + c.frames; err != nil && ctx.Err() == nil && now > progress {
			progress = now
			c.mu.Unlock()
			continue
		}
		c.awaited = nil
		err = errors.Join(c.fault, err)
		c.mu.Unlock()
		return err
	}
}

// Drain waits for done, and then has the checker confirm that all of the first
// sent messages arrived.
func (c *Crowd) Drain(ctx context.Context, sent int, done func() bool) error {
	err := c.Await(ctx, done)
	c.mu.Lock()
	defer c.mu.Unlock()
	return errors.Join(err, c.checker.Missing(sent))
}

// Frames counts the frames that held deliveries.
func (c *Crowd) Frames() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.frames
}

func (c *Crowd) wake() {
	if c.awaited != nil && (c.fault != nil || c.awaited()) {
		c.awaited = nil
		close(c.reached)
	}
}

func (c *Crowd) run() {
	defer close(c.stopped)
	events := make([]unix.EpollEvent, 128)
	buffer := make([]byte, 256<<10)
	for over := false; !over; {
		ready, err := unix.EpollWait(c.epoll, events, pollTimeoutMs)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		c.mu.Lock()
		for i := 0; i < ready && err == nil; i++ {
			if err = c.read(int(events[i].Fd), buffer); err != nil {
				err = fmt.Errorf("client %d: %w", events[i].Fd, err)
			}
		}
		c.fault = err
		c.wake()
		over = c.closing || err != nil
		c.mu.Unlock()
	}
}

func (c *Crowd) read(index int, buffer []byte) error {
	client := c.conns[index]
	n, err := unix.Read(client.fd, buffer)
	if err != nil {
		return err
	}
	if n == 0 {
		return io.ErrUnexpectedEOF
	}
	now := time.Now()
	return client.frames.feed(buffer[:n], func(opcode byte, payload []byte) error {
		switch opcode {
		case opPing:
			return client.write(clientFrame(opPong, payload))
		case opClose:
			return fmt.Errorf("the server closed the connection: %q", payload)
		}
		return c.handle(index, payload, now)
	})
}

func (c *Crowd) handle(index int, payload []byte, now time.Time) error {
	n, rest, found := NextStamp(payload)
	if !found {
		acks, err := c.replies(payload)
		c.acks += acks
		return err
	}
	c.frames++
	for ; found; n, rest, found = NextStamp(rest) {
		if err := c.checker.Record(index, n, now); err != nil {
			return err
		}
	}
	return nil
}
