package cluster

import (
	"slices"
	"sync"
	"time"
)

const (
	outboxBytes = 32 << 20
	// Between batches the sender does its other work, so a flood delays no join or beat for long.
	batchBytes = 1 << 20
	// messageOverhead is about what a queued message takes beside its bytes.
	messageOverhead = 256
)

// outgoing is a broadcast on its way out. data is room for a header, and the body.
type outgoing struct {
	subject string
	data    []byte
}

func (m outgoing) size() int { return len(m.data) + messageOverhead }

// outbox holds broadcasts for the sender, and counts those that NATS has yet to
// confirm. The zero value is ready.
type outbox struct {
	mu       sync.Mutex
	messages []outgoing
	bytes    int
	taken    chan struct{} // made when someone waits for room
	// Of the broadcasts that were published, the first accounted are confirmed or lost.
	published, accounted int
}

// put reports whether there was room, for which a patient caller waits up to maxWait.
func (o *outbox) put(message outgoing, patient bool) bool {
	var deadline <-chan time.Time
	for {
		o.mu.Lock()
		if o.bytes < outboxBytes {
			o.messages, o.bytes = append(o.messages, message), o.bytes+message.size()
			o.mu.Unlock()
			return true
		}
		if o.taken == nil {
			o.taken = make(chan struct{})
		}
		taken := o.taken
		o.mu.Unlock()
		if !patient {
			return false
		}
		if deadline == nil {
			deadline = time.After(maxWait)
		}
		select {
		case <-taken:
		case <-deadline:
			return false
		}
	}
}

// take returns the oldest messages, about a batch of them, and whether more wait.
func (o *outbox) take() (batch []outgoing, more bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	n, size := 0, 0
	for ; n < len(o.messages) && size < batchBytes; n++ {
		size += o.messages[n].size()
	}
	batch = slices.Clone(o.messages[:n])
	clear(o.messages[:n])
	if o.messages, o.bytes = o.messages[n:], o.bytes-size; o.taken != nil {
		close(o.taken)
		o.taken = nil
	}
	return batch, len(o.messages) > 0
}

func (o *outbox) notePublished() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.published++
}

// mark returns a function to call once NATS has confirmed all that is published by now.
func (o *outbox) mark() (confirm func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	published := o.published
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.accounted = max(o.accounted, published)
	}
}

// writeOff gives up on the broadcasts that are not confirmed, and returns their number.
func (o *outbox) writeOff() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	unconfirmed := o.published - o.accounted
	o.accounted = o.published
	return unconfirmed
}
