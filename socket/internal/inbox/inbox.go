// Package inbox orders the requests of one connection. Those for one name run
// one after another, and while they wait for the database they hold up neither
// heartbeats nor other names.
package inbox

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
)

const (
	// maxWaitingBytes bounds the requests that wait. Beyond it the connection is
	// not read, which slows the client.
	maxWaitingBytes = 8 << 20
	requestOverhead = 1 << 10
)

// Inbox holds a connection's waiting requests and its channels, of the dialect's
// type C, by name. It is safe for concurrent use. Join and Do wait for room, so
// a request's handler must not call them.
type Inbox[C any] struct {
	ctx         context.Context
	cancel      context.CancelFunc
	joins       *rate.Limiter
	waiting     *semaphore.Weighted
	maxChannels int

	mu     sync.Mutex
	lines  map[string]*line[C] // nil once closed
	claims int                 // the lines that count against maxChannels
	busy   sync.WaitGroup
}

type line[C any] struct {
	channel *C // nil while it is not joined
	queue   []request[C]
	running bool
	claimed bool
}

type request[C any] struct {
	weight int64
	handle func(*C)
}

// New returns an empty inbox. Call Close.
func New[C any](maxChannels, joinsPerSecond int) *Inbox[C] {
	in := &Inbox[C]{
		joins: rate.NewLimiter(rate.Limit(joinsPerSecond), joinsPerSecond), waiting: semaphore.NewWeighted(maxWaitingBytes),
		maxChannels: maxChannels, lines: map[string]*line[C]{},
	}
	in.ctx, in.cancel = context.WithCancel(context.Background()) //nolint:gosec // Close cancels it
	return in
}

// Context ends when the inbox is closed.
func (in *Inbox[C]) Context() context.Context { return in.ctx }

// Pace waits until the connection may join once more.
func (in *Inbox[C]) Pace() { time.Sleep(in.joins.Reserve().Delay()) }

// Do queues a request of size bytes. handle gets the channel that the name has
// by then, or nil. It is not called once the inbox is closed.
func (in *Inbox[C]) Do(name string, size int, handle func(*C)) { in.enqueue(name, size, false, handle) }

// Join is as Do for a request that may Adopt a channel. It queues nothing and
// returns false if the connection has too many.
func (in *Inbox[C]) Join(name string, size int, handle func(*C)) bool {
	return in.enqueue(name, size, true, handle)
}

func (in *Inbox[C]) enqueue(name string, size int, claim bool, handle func(*C)) bool {
	weight := int64(min(size+requestOverhead, maxWaitingBytes))
	if in.waiting.Acquire(in.ctx, weight) != nil {
		return true
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.lines == nil {
		return true
	}
	l := in.lines[name]
	if l == nil {
		l = &line[C]{}
	}
	if claim && !l.claimed {
		if in.claims >= in.maxChannels {
			in.waiting.Release(weight)
			return false
		}
		l.claimed = true
		in.claims++
	}
	in.lines[name], l.queue = l, append(l.queue, request[C]{weight, handle})
	if !l.running {
		l.running = true
		in.busy.Go(func() { in.work(name, l) })
	}
	return true
}

func (in *Inbox[C]) work(name string, l *line[C]) {
	for {
		in.mu.Lock()
		if len(l.queue) == 0 || in.lines == nil {
			l.queue, l.running = nil, false
			in.sweep(name, l)
			in.mu.Unlock()
			return
		}
		r, channel := l.queue[0], l.channel
		l.queue[0], l.queue = request[C]{}, l.queue[1:]
		in.mu.Unlock()
		r.handle(channel)
		in.waiting.Release(r.weight)
	}
}

// sweep frees what a line no longer needs. The caller holds in.mu.
func (in *Inbox[C]) sweep(name string, l *line[C]) {
	if l.channel == nil && !l.running {
		delete(in.lines, name)
		if l.claimed {
			in.claims--
		}
	}
}

// Peek returns the name's channel, or nil, and whether a request for it is
// waiting or running.
func (in *Inbox[C]) Peek(name string) (channel *C, busy bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if l := in.lines[name]; l != nil {
		return l.channel, l.running
	}
	return nil, false
}

// Adopt makes a channel that of its name, unless the inbox is closed. Call it
// while handling a Join of that name.
func (in *Inbox[C]) Adopt(name string, channel *C) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.lines != nil {
		in.lines[name].channel = channel
	}
	return in.lines != nil
}

// Forget is told of a channel that has closed.
func (in *Inbox[C]) Forget(name string, channel *C) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if l := in.lines[name]; l != nil && l.channel == channel {
		l.channel = nil
		in.sweep(name, l)
	}
}

// Channels returns the adopted channels.
func (in *Inbox[C]) Channels() []*C {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.channels()
}

func (in *Inbox[C]) channels() (channels []*C) {
	for _, l := range in.lines {
		if l.channel != nil {
			channels = append(channels, l.channel)
		}
	}
	return channels
}

// Go runs f, unless the inbox is closed. It must end when Context does.
func (in *Inbox[C]) Go(f func()) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.lines != nil {
		in.busy.Go(f)
	}
}

// Close drops what waits, calls leave for each channel, and then waits for
// what is running.
func (in *Inbox[C]) Close(leave func(*C)) {
	in.cancel()
	in.mu.Lock()
	channels := in.channels()
	in.lines = nil
	in.mu.Unlock()
	for _, channel := range channels {
		leave(channel)
	}
	in.busy.Wait()
}
