package cluster

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
)

// pausePerPeer spaces the rounds, so that their messages per second do not grow
// with the number of nodes.
const pausePerPeer = 500 * time.Microsecond

// peer is another node.
type peer struct {
	// silent is set from a question that it left unanswered to its next message.
	// No round waits for it meanwhile.
	silent bool
	// compareAt is when to compare all watched rooms with it next.
	compareAt time.Time
}

// round is a question to every other node, and their answers. It serves all the
// joins that came since the round before.
//
// NATS keeps the order of one client's subscriptions and messages, also between
// its servers. So a node that has the question publishes to the subscriptions
// made before it, and its answer follows its members of the rooms asked about.
type round struct {
	number uint64
	// wanted is set if a join waits. Other rounds only probe NATS and compare presence.
	wanted bool
	rooms  map[digest]struct{} // newly watched
	// answered is closed when waiting becomes empty.
	waiting  map[nodeID]struct{}
	answered chan struct{}
	done     chan struct{}
}

func newRound(number uint64) *round {
	return &round{
		number: number, rooms: map[digest]struct{}{}, waiting: map[nodeID]struct{}{},
		answered: make(chan struct{}), done: make(chan struct{}),
	}
}

func (round *round) excuse(node nodeID) {
	if _, waited := round.waiting[node]; waited {
		if delete(round.waiting, node); len(round.waiting) == 0 {
			close(round.answered)
		}
	}
}

// wantRound returns a round that has not started. The caller holds r.mu.
func (r *Relay) wantRound() *round {
	r.next.wanted = true
	r.wakeRounds.raise()
	return r.next
}

func (r *Relay) runRounds(ctx context.Context) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-r.wakeRounds:
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		start := time.Now()
		round, compare := r.startRound(start)
		r.runRound(ctx, round, compare)
		close(round.done)
		select {
		case <-time.After(time.Duration(len(compare))*pausePerPeer - time.Since(start)):
		case <-ctx.Done():
		}
	}
}

// startRound returns the round and the nodes to ask, each with whether to
// compare all rooms or only the round's.
func (r *Relay) startRound(now time.Time) (*round, map[nodeID]bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	round, compare := r.next, map[nodeID]bool{}
	r.current, r.next = round, newRound(round.number+1)
	for node, p := range r.peers {
		due := now.After(p.compareAt)
		if p.silent || !due && !round.wanted {
			continue
		}
		if compare[node] = due; due {
			p.compareAt = now.Add(compareInterval + time.Duration(node%nodeID(compareSpread))) //nolint:gosec // below compareSpread
		}
		if round.wanted {
			round.waiting[node] = struct{}{}
		}
	}
	if len(round.waiting) == 0 {
		close(round.answered)
	}
	return round, compare
}

func (r *Relay) runRound(ctx context.Context, round *round, compare map[nodeID]bool) {
	conn := r.conn.Load()
	if conn == nil || !conn.IsConnected() {
		r.markDown(nats.ErrDisconnected)
		return
	}
	sent := make(chan struct{})
	r.later(func(s *sender) {
		defer close(sent)
		for node, all := range compare {
			q := question{rooms: r.mirror.holdings(node, round.rooms, all)}
			if round.wanted {
				q.round = round.number
			}
			s.ask(node, q)
		}
	})
	err, confirm := errors.New("writing to it takes too long"), r.outbox.mark()
	if wait(ctx, sent) {
		err = conn.FlushTimeout(maxWait)
	}
	if ctx.Err() != nil {
		return
	}
	if err != nil {
		r.markDown(err)
		return
	}
	if confirm(); !r.up.Load() {
		r.later((*sender).greet)
	}
	if !wait(ctx, round.answered) && ctx.Err() == nil {
		r.mu.Lock()
		late := slices.Collect(maps.Keys(round.waiting))
		r.mu.Unlock()
		for _, node := range late {
			r.metrics.warn("another node does not answer; joins do not wait for it until it is heard again", "peer", node.String())
			r.noteSilent(node)
		}
	}
}

// compareAll has presence compared with every node now. The caller holds r.mu.
func (r *Relay) compareAll() {
	for _, p := range r.peers {
		*p = peer{}
	}
	r.wakeRounds.raise()
}

// notePeer is told of each message from a node.
func (r *Relay) notePeer(node nodeID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.peers[node]
	if p == nil {
		r.log.Info("found another node", "peer", node.String())
	}
	if p == nil || p.silent {
		r.peers[node] = &peer{}
		r.metrics.peers.Set(float64(len(r.peers)))
		r.wakeRounds.raise()
	}
}

// noteHello has presence compared with a node whose changes may have been lost,
// and returns the nodes that it should know of.
func (r *Relay) noteHello(node nodeID) (others []nodeID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, p := range r.peers {
		if id == node {
			*p = peer{}
		} else if !p.silent {
			others = append(others, id)
		}
	}
	r.wakeRounds.raise()
	return others
}

func (r *Relay) noteAnswer(node nodeID, number uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.current.number == number {
		r.current.excuse(node)
	}
}

func (r *Relay) noteSilent(node nodeID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p := r.peers[node]; p != nil {
		p.silent = true
	}
	r.current.excuse(node)
}

func (r *Relay) dropPeer(node nodeID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.peers, node)
	r.metrics.peers.Set(float64(len(r.peers)))
	r.current.excuse(node)
}
