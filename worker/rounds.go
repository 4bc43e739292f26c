package worker

import (
	"context"
	"sync"
)

// rounds lets many callers share one query per key. Unlike with singleflight,
// a caller never gets the result of a query that began before its call, so it
// sees whatever had committed by then. The zero value is ready.
type rounds[K comparable, V any] struct {
	mu sync.Mutex
	// next has a key while a query for it runs, with the round that follows.
	next map[K]*round[V]
}

type round[V any] struct {
	turn, done chan struct{}
	value      V
	err        error
}

// do returns the result of query, or of another caller's. A query must end by
// itself: it runs on when its caller's context has ended.
func (r *rounds[K, V]) do(ctx context.Context, key K, query func(context.Context) (V, error)) (value V, err error) {
	r.mu.Lock()
	mine, running := r.next[key]
	if mine != nil {
		r.mu.Unlock()
		select {
		case <-mine.done:
			return mine.value, mine.err
		case <-ctx.Done():
			return value, ctx.Err()
		}
	}
	mine = &round[V]{turn: make(chan struct{}), done: make(chan struct{})}
	if r.next == nil {
		r.next = map[K]*round[V]{}
	}
	if r.next[key] = nil; running {
		r.next[key] = mine
	}
	r.mu.Unlock()
	if running {
		<-mine.turn
	}

	mine.value, mine.err = query(context.WithoutCancel(ctx))
	close(mine.done)
	r.mu.Lock()
	defer r.mu.Unlock()
	if next := r.next[key]; next != nil {
		r.next[key] = nil
		close(next.turn)
	} else {
		delete(r.next, key)
	}
	return mine.value, mine.err
}
