package hub

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"pgrealtime/policies"
	"pgrealtime/worker"
)

// checkTimeout bounds all that a join, a send or a new token waits for.
const checkTimeout = 25 * time.Second

// Client is a dialect's end of a channel. But for Busy and Drained, its methods
// are called one at a time, must not block or call the hub, and are not called
// after Leave has returned or End was called.
type Client interface {
	Broadcast(*Broadcast)
	// Change, Cursor and Problem are as in worker.Sink.
	Change(change *worker.Change, bindings []int, last bool)
	Cursor(cursor string)
	Problem(text string)
	// Restricted says that the channel goes on, but has lost a right on an extension.
	Restricted(extension, text string)
	// Presence is called first with the room's state, and then with its diffs.
	Presence(*Diff)
	// End says that the hub has closed the channel.
	End(*Refusal)

	Busy() bool
	Drained(context.Context)
}

// Join describes a channel.
type Join struct {
	worker.Request
	// Receive is whether it hears broadcasts, and Self whether also its own.
	Receive, Self bool
	// Presence is whether it hears presence. It may track without.
	Presence bool
	// Room tells apart rooms on one topic, for dialects that have several.
	Room string
	// BindingsSuffice admits to a private topic, whatever its policies say, a
	// channel whose bindings all work. It hears only what those policies allow.
	BindingsSuffice bool
	// ReplayLimit, if positive, asks for the stored messages since ReplaySince.
	ReplayLimit int
	ReplaySince time.Time
}

// Channel is one client on one topic. Its methods are safe for concurrent use.
type Channel struct {
	// Resumed and Cursor are as in worker.Subscription.
	Resumed bool
	Cursor  string

	hub          *Hub
	client       Client
	subscription *worker.Subscription
	room         Room
	wants        rights
	self         bool
	byBindings   bool // it is admitted for its bindings, and needs no right on the topic

	// checking is held during a policy check and until its result has taken effect.
	checking sync.Mutex
	// maySend and mayTrack remember a passed check until the next reauthorization.
	maySend  atomic.Bool
	mayTrack bool
	// rechecking is set while the periodic check runs.
	rechecking atomic.Bool
	// attendance is what Attend was given. It is guarded by checking.
	attendance *Member

	// tracking is held while the channel's member changes.
	tracking sync.Mutex
	memberID string // set while it is tracked

	mu       sync.Mutex
	identity *policies.Identity
	hears    rights
	closed   bool
	expiry   *time.Timer
	releases []func()
	// idPrefix starts the id of each message that this channel has persisted.
	idPrefix string
	replay   *replay
}

type rights struct{ broadcast, presence bool }

// Join authorizes a channel and reserves its place in the stream. problems says
// which bindings cannot work for now, and may come with a refusal. Nothing is
// delivered before Start; if the caller does not start the channel, it must Leave.
func (h *Hub) Join(ctx context.Context, join Join, client Client) (_ *Channel, problems []string, r *Refusal) {
	topic := join.Topic
	if r := h.CheckTopic(topic); r != nil {
		return nil, nil, r
	}
	switch {
	case join.Identity.Expired():
		return nil, nil, Unverified(policies.ErrExpired)
	case len(join.Bindings) > h.MaxBindings:
		return nil, nil, Refuse(TooManyBindings, "a channel may have %d postgres_changes bindings (--max-bindings)", h.MaxBindings)
	case join.ReplayLimit > 0 && !topic.Private:
		return nil, nil, Refuse(InvalidJoinPayload, "replay works on private channels only; set private: true")
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	subscription, err := h.Worker.Subscribe(ctx, join.Request)
	if err != nil {
		return nil, nil, refusal(err, policies.Read, topic.Name)
	}
	c := &Channel{
		Resumed: subscription.Resumed, Cursor: subscription.Cursor,
		hub: h, client: client, subscription: subscription, room: Room{topic, join.Room},
		wants: rights{join.Receive, join.Presence}, self: join.Self, identity: join.Identity,
	}
	problems, err = c.admit(ctx, join.BindingsSuffice)
	if err == nil && join.ReplayLimit > 0 && c.hears.broadcast && !c.Resumed { // a resume has what the replay would
		err = c.prepareReplay(ctx, join.ReplaySince, join.ReplayLimit)
	}
	if err != nil {
		subscription.Close()
		return nil, problems, refusal(err, policies.Read, topic.Name)
	}
	h.metrics.channels.Inc()
	if c.wants.broadcast {
		c.onClose(h.Relay.Listen(ctx, topic))
	}
	if c.wants.presence {
		c.onClose(h.Relay.Watch(ctx, c.room))
	}
	return c, problems, nil
}

// admit decides what a new channel hears, and whether that is enough.
func (c *Channel) admit(ctx context.Context, bindingsSuffice bool) (problems []string, err error) {
	var denial error
	if c.hears, denial = c.checkRead(ctx, c.identity); denial != nil && (!bindingsSuffice || policies.Passing(denial)) {
		return nil, denial
	}
	if problems, err = c.subscription.Validate(ctx); err != nil {
		return nil, err
	}
	if c.byBindings = bindingsSuffice && len(problems) == 0; c.byBindings {
		return nil, nil
	}
	return problems, denial
}

func (c *Channel) onClose(release func()) {
	if release != nil {
		c.releases = append(c.releases, release)
	}
}

// checkRead returns what the identity may hear, or an error if that is nothing.
func (c *Channel) checkRead(ctx context.Context, id *policies.Identity) (rights, error) {
	topic := c.room.Topic
	if !topic.Private {
		return c.wants, nil
	}
	err := c.hub.judge.Authorize(ctx, id, topic.Name, policies.Read, policies.Broadcast)
	hears := rights{broadcast: err == nil && c.wants.broadcast}
	if !c.wants.presence || policies.Passing(err) {
		return hears, err
	}
	presenceErr := c.hub.judge.Authorize(ctx, id, topic.Name, policies.Read, policies.Presence)
	if hears.presence = presenceErr == nil; hears.presence || policies.Passing(presenceErr) {
		return hears, presenceErr
	}
	return hears, err
}

// Start calls greet, which may send the join's reply, and delivers everything
// that happens from then on. It returns after any replay. greet is under the
// rules of Client's methods.
func (c *Channel) Start(ctx context.Context, greet func()) {
	h, topic := c.hub, c.room.Topic
	e := h.topics.lock(topic, true)
	c.mu.Lock()
	open := !c.closed
	if open {
		greet()
		e.value.add(c)
		c.expireAt(c.identity.Expires)
		if topic.Private {
			h.mu.Lock()
			h.private[c] = struct{}{}
			h.mu.Unlock()
		}
	}
	watches, replay := c.hears.presence, c.replay
	c.mu.Unlock()
	h.topics.unlock(topic, e, len(e.value.channels) == 0)
	if !open {
		return
	}
	if watches {
		h.watch(c)
	}
	if replay != nil {
		c.sendReplay(ctx, replay)
	}
	c.subscription.Start(sink{c})
}

// expireAt ends the channel when its token does. The caller holds c.mu.
func (c *Channel) expireAt(expires time.Time) {
	if c.expiry != nil {
		c.expiry.Stop()
	}
	if !expires.IsZero() {
		c.expiry = time.AfterFunc(time.Until(expires), func() { c.End(Unverified(policies.ErrExpired)) })
	}
}

// Identity returns whom the channel acts for now.
func (c *Channel) Identity() *policies.Identity {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.identity
}

// Do calls f, under the rules of Client's methods, unless the channel is closed.
func (c *Channel) Do(f func()) (open bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		f()
	}
	return !c.closed
}

// Leave closes the channel, and reports whether it was still open.
func (c *Channel) Leave() bool { return c.End(nil) }

// End is as Leave, but tells the client why.
func (c *Channel) End(why *Refusal) bool {
	h, topic := c.hub, c.room.Topic
	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		return false
	}
	c.closed, c.replay = true, nil
	c.expireAt(time.Time{})
	if why != nil {
		c.client.End(why)
	}
	c.mu.Unlock()

	c.subscription.Close()
	if e := h.topics.lock(topic, false); e != nil {
		e.value.remove(c)
		h.topics.unlock(topic, e, len(e.value.channels) == 0)
	}
	if c.wants.presence {
		h.unwatch(c)
	}
	c.Untrack()
	if topic.Private {
		h.mu.Lock()
		delete(h.private, c)
		h.mu.Unlock()
	}
	for _, release := range c.releases {
		release()
	}
	h.metrics.channels.Dec()
	return true
}
