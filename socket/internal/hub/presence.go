package hub

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"time"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/conn"
	"pgrealtime/worker"
)

const (
	// In a room of up to this many watchers, every change is a diff of its own.
	promptWatchers = 32
	// A larger room gathers changes for a time that grows with it, so that its
	// frames per second stay about the same.
	delayPerWatcher = 100 * time.Microsecond
	maxDiffDelay    = time.Second
)

// Room is a set of members who see each other. Name is Join.Room.
type Room struct {
	Topic worker.Topic
	Name  string
}

// Member is what one channel tracks. It never changes: tracking again makes a
// new one.
type Member struct {
	Key     string
	Ref     string // unique
	Payload []byte // a JSON object
	Since   int64  // when it was tracked, in Unix nanoseconds; orders the members of a key
}

// Diff is a change of a room, or its whole state as joins. Both lists are
// sorted by key.
type Diff struct {
	State         bool
	Joins, Leaves []*Member
	// Replaces has, for a join that is an update, the member among the leaves.
	Replaces map[*Member]*Member
	// Count is the number of members afterwards.
	Count     int
	Encodings conn.Encodings
}

// presence is the state of a room.
type presence struct {
	watchers audience
	members  map[string]*Member // by id, as the watchers know them
	pending  map[string]*Member // what they do not know yet; nil for a leave
	state    *Diff              // made when first needed after a change
	flushed  time.Time
	waiting  bool // a timer will flush
}

func (h *Hub) unlockRoom(room Room, e *entry[presence]) {
	p := &e.value
	h.rooms.unlock(room, e, len(p.watchers.channels)+len(p.members)+len(p.pending) == 0)
}

func sortMembers(members []*Member) {
	slices.SortFunc(members, func(a, b *Member) int {
		return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(a.Since, b.Since), cmp.Compare(a.Ref, b.Ref))
	})
}

func (h *Hub) watch(c *Channel) {
	e := h.rooms.lock(c.room, true)
	defer h.unlockRoom(c.room, e)
	p := &e.value
	if p.state == nil {
		p.state = &Diff{State: true, Count: len(p.members)}
		for _, m := range p.members {
			p.state.Joins = append(p.state.Joins, m)
		}
		sortMembers(p.state.Joins)
	}
	c.Do(func() {
		if p.watchers.remove(c); c.hears.presence {
			p.watchers.add(c)
			c.client.Presence(p.state)
		}
	})
}

func (h *Hub) unwatch(c *Channel) {
	if e := h.rooms.lock(c.room, false); e != nil {
		e.value.watchers.remove(c)
		h.unlockRoom(c.room, e)
	}
}

func (h *Hub) setPresence(room Room, id string, member *Member) {
	h.MergePresence(room, map[string]*Member{id: member})
}

// MergePresence records members by id, or that they have left if nil, as one diff.
func (h *Hub) MergePresence(room Room, changes map[string]*Member) {
	e := h.rooms.lock(room, true)
	defer h.unlockRoom(room, e)
	p := &e.value
	if p.pending == nil {
		p.pending = map[string]*Member{}
	}
	maps.Copy(p.pending, changes)
	watchers := len(p.watchers.channels)
	wait := min(time.Duration(watchers)*delayPerWatcher, maxDiffDelay) - time.Since(p.flushed)
	switch {
	case p.waiting:
	case watchers <= promptWatchers || wait <= 0:
		h.flush(p)
	default:
		p.waiting = true
		time.AfterFunc(wait, func() {
			if e := h.rooms.lock(room, false); e != nil {
				e.value.waiting = false
				h.flush(&e.value)
				h.unlockRoom(room, e)
			}
		})
	}
}

func (h *Hub) flush(p *presence) {
	if p.members == nil {
		p.members = map[string]*Member{}
	}
	diff := &Diff{}
	for id, member := range p.pending {
		old := p.members[id]
		if old != nil && member != nil && old.Ref == member.Ref {
			continue
		}
		if old != nil {
			diff.Leaves = append(diff.Leaves, old)
			delete(p.members, id)
		}
		if member != nil {
			diff.Joins, p.members[id] = append(diff.Joins, member), member
		}
		if old != nil && member != nil {
			if diff.Replaces == nil {
				diff.Replaces = map[*Member]*Member{}
			}
			diff.Replaces[member] = old
		}
	}
	if p.pending = nil; len(diff.Joins)+len(diff.Leaves) == 0 {
		return
	}
	p.state, diff.Count = nil, len(p.members)
	sortMembers(diff.Joins)
	sortMembers(diff.Leaves)
	for _, c := range p.watchers.channels {
		c.Do(func() { c.client.Presence(diff) })
	}
	p.flushed = time.Now()
	h.metrics.presences.Add(float64(len(p.watchers.channels)))
}

// Track makes the channel a member of its room, or updates it. payload is a
// JSON object, which Track keeps.
func (c *Channel) Track(ctx context.Context, key string, payload []byte) *Refusal {
	h := c.hub
	if r := h.checkPresence(payload); r != nil {
		return r
	}
	c.checking.Lock()
	defer c.checking.Unlock()
	if !c.mayTrack {
		if err := h.checkWrite(ctx, c.Identity(), c.room.Topic, policies.Presence); err != nil {
			return refusal(err, policies.Write, c.room.Topic.Name)
		}
		c.mayTrack = true
	}
	c.setMember(key, payload)
	return nil
}

func (h *Hub) checkPresence(payload []byte) *Refusal {
	if len(payload) > h.MaxPresenceBytes {
		return Refuse(PayloadTooLarge, "the presence payload is larger than %d bytes (--max-presence-bytes)", h.MaxPresenceBytes)
	}
	return nil
}

func (c *Channel) setMember(key string, payload []byte) {
	h := c.hub
	c.tracking.Lock()
	defer c.tracking.Unlock()
	if c.Do(func() {}) { // if it closes after this, its Untrack comes after this too
		member := &Member{Key: key, Ref: newRef(), Payload: payload, Since: time.Now().UnixNano()}
		if c.memberID == "" {
			c.memberID = member.Ref
		}
		h.setPresence(c.room, c.memberID, member)
		h.Relay.Track(c.room, c.memberID, member)
	}
}

func newRef() string { return rand.Text()[:16] }

// Untrack takes the channel's member, if any, out of its room.
func (c *Channel) Untrack() {
	c.tracking.Lock()
	defer c.tracking.Unlock()
	if c.memberID != "" {
		c.hub.setPresence(c.room, c.memberID, nil)
		c.hub.Relay.Track(c.room, c.memberID, nil)
		c.memberID = ""
	}
}

func (c *Channel) tracked() bool {
	c.tracking.Lock()
	defer c.tracking.Unlock()
	return c.memberID != ""
}
