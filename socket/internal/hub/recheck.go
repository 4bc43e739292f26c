package hub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"pgrealtime/policies"
	"pgrealtime/worker"
)

// checksAtOnce is how many channels wait at a time for the judge, which batches them.
const checksAtOnce = 256

// Run checks every private channel again, once per interval, until ctx ends.
func (h *Hub) Run(ctx context.Context) {
	// A little early, so that a pass is over within the interval.
	ticker := time.NewTicker(h.ReauthorizeInterval * 9 / 10)
	defer ticker.Stop()
	var slowChecks sync.WaitGroup
	defer slowChecks.Wait()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		h.mu.Lock()
		channels := slices.Collect(maps.Keys(h.private))
		h.mu.Unlock()
		var pass errgroup.Group
		pass.SetLimit(checksAtOnce)
		for _, c := range channels {
			if ctx.Err() != nil || c.rechecking.Swap(true) {
				continue
			}
			// A slow check goes on by itself, so that it keeps no place from the others.
			done := make(chan struct{})
			pass.Go(func() error {
				slowChecks.Go(func() {
					defer close(done)
					defer c.rechecking.Store(false)
					_ = c.reauthorize(ctx) // while the database is away, a channel keeps its rights
				})
				patience := time.NewTimer(time.Second)
				defer patience.Stop()
				if !h.judge.Slow(c.Identity()) {
					select {
					case <-done:
					case <-patience.C:
					}
				}
				return nil
			})
		}
		_ = pass.Wait() // none fails
	}
}

// reauthorize checks the channel again, and ends it unless the policies admit
// it in time. An error is a fault of the database.
func (c *Channel) reauthorize(ctx context.Context) error {
	err := c.recheck(ctx, nil)
	if err == nil || policies.Passing(err) && !errors.Is(err, policies.ErrTimeout) {
		return err
	}
	c.End(refusal(err, policies.Read, c.room.Topic.Name))
	return nil
}

// restrict tells the client of a right that it has lost. The caller holds c.mu.
func (c *Channel) restrict(extension, right string) {
	c.client.Restricted(extension, "the policies on realtime.messages no longer let this token "+right+" on the topic "+c.room.Topic.Name+"; pgrealtime check shows why")
}

// SetIdentity checks everything again for a new token, and ends the channel if
// that fails. It reports whether the channel goes on.
func (c *Channel) SetIdentity(ctx context.Context, id *policies.Identity) bool {
	if err := c.recheck(ctx, id); err != nil {
		c.End(refusal(err, policies.Read, c.room.Topic.Name))
		return false
	}
	return true
}

// recheck applies today's policies for the identity, or for the channel's own
// if that is nil.
func (c *Channel) recheck(ctx context.Context, id *policies.Identity) error {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	c.checking.Lock()
	defer c.checking.Unlock()
	if id == nil {
		id = c.Identity()
	}
	c.maySend.Store(false)
	c.mayTrack = false
	hears, err := c.checkRead(ctx, id)
	if err != nil && (!c.byBindings || policies.Passing(err)) {
		return err
	}
	var before rights
	if !c.Do(func() {
		if before, c.hears = c.hears, hears; id != c.identity {
			c.identity = id
			c.expireAt(id.Expires)
		}
		if before.broadcast && !hears.broadcast {
			c.restrict(policies.Broadcast, "receive broadcasts")
		}
		if before.presence && !hears.presence {
			c.restrict(policies.Presence, "receive presence")
		}
	}) {
		return nil
	}
	c.subscription.SetIdentity(id)
	if hears.presence && !before.presence {
		c.hub.watch(c)
	} else if before.presence && !hears.presence {
		c.hub.unwatch(c)
	}
	if c.tracked() {
		if err := c.hub.checkWrite(ctx, id, c.room.Topic, policies.Presence); policies.Passing(err) {
			return err
		} else if err != nil {
			c.Untrack()
			c.Do(func() { c.restrict(policies.Presence, "track presence") })
		}
		return nil
	}
	return c.attend(ctx)
}

func (h *Hub) checkWrite(ctx context.Context, id *policies.Identity, topic worker.Topic, extension string) error {
	if !topic.Private {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	return h.judge.Authorize(ctx, id, topic.Name, policies.Write, extension)
}
