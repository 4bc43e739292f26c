package hub

import (
	"context"

	"pgrealtime/policies"
)

// Attend is Track for a dialect in which to subscribe is to be present. The
// channel is a member whenever the policies allow it, now and after every later
// check, and it is no refusal if they do not.
func (c *Channel) Attend(ctx context.Context, key string, payload []byte) *Refusal {
	if r := c.hub.checkPresence(payload); r != nil {
		return r
	}
	c.checking.Lock()
	defer c.checking.Unlock()
	c.attendance = &Member{Key: key, Payload: payload}
	return refusal(c.attend(ctx), policies.Write, c.room.Topic.Name)
}

// attend returns nil or a passing fault. The caller holds c.checking.
func (c *Channel) attend(ctx context.Context) error {
	if c.attendance == nil {
		return nil
	}
	err := c.hub.checkWrite(ctx, c.Identity(), c.room.Topic, policies.Presence)
	if err == nil {
		c.setMember(c.attendance.Key, c.attendance.Payload)
	} else if policies.Passing(err) {
		return err
	}
	return nil
}

// Count returns how many members a private room has on all nodes, to an
// identity that may hear its presence.
func (h *Hub) Count(ctx context.Context, id *policies.Identity, room Room) (int, *Refusal) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := h.judge.Authorize(ctx, id, room.Topic.Name, policies.Read, policies.Presence); err != nil {
		return 0, refusal(err, policies.Read, room.Topic.Name)
	}
	if release := h.Relay.Watch(ctx, room); release != nil {
		defer release()
	}
	e := h.rooms.lock(room, false)
	if e == nil {
		return 0, nil
	}
	defer e.Unlock()
	count := len(e.value.members)
	for id, member := range e.value.pending {
		if known := e.value.members[id] != nil; known && member == nil {
			count--
		} else if !known && member != nil {
			count++
		}
	}
	return count, nil
}
