package hub

import "sync"

// registry holds values that exist only while they are in use, each with a lock
// of its own. The zero value is ready.
type registry[K comparable, V any] struct {
	mu      sync.RWMutex
	entries map[K]*entry[V]
}

type entry[V any] struct {
	sync.Mutex
	value   V
	removed bool
}

// lock returns the key's entry, locked. If there is none it makes one, or
// returns nil if create is false.
func (r *registry[K, V]) lock(key K, create bool) *entry[V] {
	for {
		r.mu.RLock()
		e := r.entries[key]
		r.mu.RUnlock()
		if e == nil && !create {
			return nil
		}
		if e == nil {
			r.mu.Lock()
			if e = r.entries[key]; e == nil {
				if r.entries == nil {
					r.entries = map[K]*entry[V]{}
				}
				e = &entry[V]{}
				r.entries[key] = e
			}
			r.mu.Unlock()
		}
		if e.Lock(); !e.removed {
			return e
		}
		e.Unlock()
	}
}

// unlock releases an entry, and removes it if it is no longer used.
func (r *registry[K, V]) unlock(key K, e *entry[V], unused bool) {
	if unused {
		e.removed = true
		r.mu.Lock()
		delete(r.entries, key)
		r.mu.Unlock()
	}
	e.Unlock()
}

// audience is a set of channels that is quick to walk and to change.
type audience struct {
	channels []*Channel
	index    map[*Channel]int // only once there are enough for a search to cost
}

const smallAudience = 32

func (a *audience) add(c *Channel) {
	a.channels = append(a.channels, c)
	if a.index != nil {
		a.index[c] = len(a.channels) - 1
	} else if len(a.channels) > smallAudience {
		a.index = map[*Channel]int{}
		for i, c := range a.channels {
			a.index[c] = i
		}
	}
}

func (a *audience) remove(c *Channel) {
	i, found := a.index[c]
	for j := 0; a.index == nil && j < len(a.channels); j++ {
		if a.channels[j] == c {
			i, found = j, true
		}
	}
	if !found {
		return
	}
	last := len(a.channels) - 1
	if a.channels[i] = a.channels[last]; a.index != nil {
		a.index[a.channels[i]] = i
		delete(a.index, c)
	}
	a.channels[last], a.channels = nil, a.channels[:last]
}
