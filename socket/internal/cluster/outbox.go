package cluster

import (
	"sync"
	"time"
)

const (
	outboxBytes = 32 << 20
	// messageOverhead is about what a queued message takes beside its bytes.
	messageOverhead = 256
)

// outgoing is a broadcast on its way out. data is room for a header, and the body.
type outgoing struct {
	subject string
	data    []byte
}

// outbox holds broadcasts for the sender, and counts those that NATS has yet to
// confirm. The zero value is ready.
type outbox struct {
	mu       sync.Mutex
	messages []outgoing
	bytes    int
	emptied  chan struct{} // made when someone waits for room
	// Of the broadcasts that were published, the first accounted are confirmed or lost.
	published, accounted int
}

// put reports whether there was room, for which a patient caller waits up to maxWait.
func (o *outbox) put(message outgoing, patient bool) bool {
	var deadline <-chan time.Time
	for {
		o.mu.Lock()
		if o.bytes < outboxBytes {
			o.messages, o.bytes = append(o.messages, message), o.bytes+len(message.data)+messageOverhead
			o.mu.Unlock()
			return true
		}
		if o.emptied == nil {
			o.emptied = make(chan struct{})
		}
		emptied := o.emptied
		o.mu.Unlock()
		if !patient {
			return false
		}
		if deadline == nil {
			deadline = time.After(maxWait)
		}
		select {
		case <-emptied:
		case <-deadline:
			return false
		}
	}
}

func (o *outbox) take() []outgoing {
	o.mu.Lock()
	defer o.mu.Unlock()
	messages := o.messages
	if o.messages, o.bytes = nil, 0; o.emptied != nil {
		close(o.emptied)
		o.emptied = nil
	}
	return messages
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
