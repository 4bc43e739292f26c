package cluster

import (
	"sync"

	"pgrealtime/socket/internal/hub"
)

// roster is one node's members of one room. The zero value is empty.
type roster struct {
	members  map[string]*hub.Member
	checksum uint64
	// stale has, while a state arrives, the members that it has not named yet.
	stale map[string]struct{}
}

// set reports whether the member, or its absence if nil, is news.
func (r *roster) set(id string, member *hub.Member) bool {
	old := r.members[id]
	if old == nil && member == nil || old != nil && member != nil && old.Ref == member.Ref {
		return false
	}
	r.checksum += checksumOf(member) - checksumOf(old)
	switch {
	case member == nil:
		delete(r.members, id)
	case r.members == nil:
		r.members = map[string]*hub.Member{id: member}
	default:
		r.members[id] = member
	}
	return true
}

// ownRooms are this node's members. What changes while the sender is busy goes
// out as one message per room.
type ownRooms struct {
	mu      sync.Mutex
	rooms   map[digest]*roster
	changed map[digest]map[string]struct{}
}

func (o *ownRooms) set(room digest, id string, member *hub.Member) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.rooms[room] == nil {
		o.rooms[room] = &roster{}
	}
	if o.rooms[room].set(id, member); len(o.rooms[room].members) == 0 {
		delete(o.rooms, room)
	}
	if o.changed == nil {
		o.changed = map[digest]map[string]struct{}{}
	}
	if o.changed[room] == nil {
		o.changed[room] = map[string]struct{}{}
	}
	o.changed[room][id] = struct{}{}
}

func (o *ownRooms) takeChanges() map[digest][]entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.changed == nil {
		return nil
	}
	changes := make(map[digest][]entry, len(o.changed))
	for room, ids := range o.changed {
		for id := range ids {
			e := entry{id: id}
			if r := o.rooms[room]; r != nil {
				e.member = r.members[id]
			}
			changes[room] = append(changes[room], e)
		}
	}
	o.changed = nil
	return changes
}

// compare returns the room's members if another node holds something else.
func (o *ownRooms) compare(held holding) (entries []entry, differs bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r := o.rooms[held.room]
	if r == nil {
		return nil, held.checksum != 0
	}
	if r.checksum == held.checksum {
		return nil, false
	}
	for id, member := range r.members {
		entries = append(entries, entry{id, member})
	}
	return entries, true
}

// mirror has the other nodes' members of the rooms that this node watches, and
// keeps the hub in step with them. Its lock comes before Relay.mu and the hub's.
type mirror struct {
	hub   Hub
	mu    sync.Mutex
	rooms map[digest]*watchedRoom
}

type watchedRoom struct {
	hub.Room
	watchers int
	nodes    map[nodeID]*roster
}

// watch reports whether the room was not watched before. The caller holds m.mu.
func (m *mirror) watch(id digest, room hub.Room) (first bool) {
	if first = m.rooms[id] == nil; first {
		m.rooms[id] = &watchedRoom{Room: room, nodes: map[nodeID]*roster{}}
	}
	m.rooms[id].watchers++
	return first
}

func (m *mirror) unwatch(id digest) {
	m.mu.Lock()
	defer m.mu.Unlock()
	room := m.rooms[id]
	if room.watchers--; room.watchers == 0 {
		for node := range room.nodes {
			m.evict(room, node)
		}
		delete(m.rooms, id)
	}
}

// forget makes all of a node's members leave.
func (m *mirror) forget(node nodeID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, room := range m.rooms {
		m.evict(room, node)
	}
}

func (m *mirror) evict(room *watchedRoom, node nodeID) {
	if r := room.nodes[node]; r != nil {
		for id := range r.members {
			r.members[id] = nil
		}
		delete(room.nodes, node)
		m.hub.MergePresence(room.Room, r.members)
	}
}

func (m *mirror) apply(node nodeID, part members) {
	m.mu.Lock()
	defer m.mu.Unlock()
	room := m.rooms[part.room]
	if room == nil {
		return
	}
	if room.nodes[node] == nil {
		room.nodes[node] = &roster{}
	}
	r, changes := room.nodes[node], map[string]*hub.Member{}
	if part.opens {
		r.stale = make(map[string]struct{}, len(r.members))
		for id := range r.members {
			r.stale[id] = struct{}{}
		}
	}
	for _, e := range part.entries {
		if delete(r.stale, e.id); r.set(e.id, e.member) {
			changes[e.id] = e.member
		}
	}
	if part.closes {
		for id := range r.stale {
			r.set(id, nil)
			changes[id] = nil
		}
		r.stale = nil
	}
	if len(r.members) == 0 {
		delete(room.nodes, node)
	}
	if len(changes) > 0 {
		m.hub.MergePresence(room.Room, changes)
	}
}

// holdings returns what is held of a node's members, in some rooms or in all.
func (m *mirror) holdings(node nodeID, some map[digest]struct{}, all bool) (held []holding) {
	m.mu.Lock()
	defer m.mu.Unlock()
	add := func(id digest, room *watchedRoom) {
		h := holding{room: id}
		if r := room.nodes[node]; r != nil {
			h.checksum = r.checksum
		}
		held = append(held, h)
	}
	if all {
		for id, room := range m.rooms {
			add(id, room)
		}
		return held
	}
	for id := range some {
		if room := m.rooms[id]; room != nil {
			add(id, room)
		}
	}
	return held
}
