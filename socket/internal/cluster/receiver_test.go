package cluster

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/nats-io/nats.go"

	"pgrealtime/socket/internal/hub"
	"pgrealtime/worker"
)

func random(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) } //nolint:gosec // a test has to repeat

// chunks cuts a body into NATS messages.
func chunks(h header, b body, size uint32) (messages []*nats.Msg) {
	data := b.appendTo(nil)
	for h.size = uint32(len(data)); h.offset < h.size; h.offset += size { //nolint:gosec // it is small
		messages = append(messages, &nats.Msg{Data: append(h.appendTo(nil), data[h.offset:min(h.offset+size, h.size)]...)})
	}
	return messages
}

// Two senders' chunks interleave, and some are lost, repeated or late.
func TestBroadcastsComeWholeOnceAndInOrder(t *testing.T) {
	t.Parallel()
	relay, _ := idleRelay(t)
	payload := func(event string) []byte { return bytes.Repeat([]byte(event), int(event[len(event)-1]-'0')) }
	for seed := range uint64(200) {
		r, dice, faulty := newReceiver(relay), random(seed), seed%2 == 1
		var streams [2][]*nats.Msg
		for sender := range nodeID(2) {
			for serial := range uint64(20) {
				event := fmt.Sprintf("%d/%02d", uint64(sender), serial)
				b := broadcast{&hub.Broadcast{Topic: someTopic, Event: event, Payload: payload(event)}}
				streams[sender] = append(streams[sender], chunks(header{kind: kindBroadcast, sender: sender, serial: serial + 1}, b, 20)...)
			}
		}
		var past []*nats.Msg
		for len(streams[0])+len(streams[1]) > 0 {
			if s := &streams[dice.IntN(2)]; len(*s) > 0 {
				if past, *s = append(past, (*s)[0]), (*s)[1:]; !faulty || dice.IntN(10) > 0 {
					r.receive(past[len(past)-1])
				}
				if faulty && dice.IntN(10) == 0 {
					r.receive(past[dice.IntN(len(past))])
				}
			}
		}
		last := map[byte]string{}
		for _, q := range r.backlog {
			event := q.broadcast.Event
			if event <= last[event[0]] || !bytes.Equal(q.broadcast.Payload, payload(event)) {
				t.Fatalf("seed %d: after %q comes %q with %q", seed, last[event[0]], event, q.broadcast.Payload)
			}
			last[event[0]] = event
		}
		if !faulty && len(r.backlog) != 40 {
			t.Fatalf("seed %d: %d of 40 came", seed, len(r.backlog))
		}
	}
	if lost(relay, lossIncomplete) == 0 || lost(relay, lossMalformed) != 0 {
		t.Errorf("%d are counted as incomplete and %d as malformed", lost(relay, lossIncomplete), lost(relay, lossMalformed))
	}
}

func TestAFloodOnOneTopicLeavesRoomForOthers(t *testing.T) {
	t.Parallel()
	relay, _ := idleRelay(t)
	r := newReceiver(relay)
	for topic := range 5 {
		for range 10 {
			r.enqueue(queued{&hub.Broadcast{Topic: worker.Topic{Name: fmt.Sprint(topic)}}, topicBacklogBytes / 2})
		}
		if want := min(2*(topic+1), 8); len(r.backlog) != want {
			t.Fatalf("%d floods leave %d messages queued, want %d", topic+1, len(r.backlog), want)
		}
	}
	if n := lost(relay, lossSlowConsumer); n != 42 {
		t.Errorf("%d are counted as lost, want 42", n)
	}
}

// Whatever changes and parts of states are lost, one comparison makes the mirror right.
func TestAComparisonMendsAnyLoss(t *testing.T) {
	t.Parallel()
	const node = nodeID(1)
	for seed := range uint64(200) {
		r, got := idleRelay(t)
		dice, truth := random(seed), map[string]*hub.Member{}
		r.mirror.watch(someRoom, hub.Room{Topic: someTopic})
		send := func(m members, lossy bool) {
			if !lossy || dice.IntN(3) > 0 {
				r.mirror.apply(node, m)
			}
		}
		compare := func(lossy bool) bool {
			entries, differs := r.own.compare(r.mirror.holdings(node, nil, true)[0])
			if differs {
				send(members{room: someRoom, opens: true, entries: entries[:len(entries)/2]}, lossy)
				send(members{room: someRoom, closes: true, entries: entries[len(entries)/2:]}, lossy)
			}
			return differs
		}
		for step := range 60 {
			id := fmt.Sprint(dice.IntN(5))
			switch dice.IntN(6) {
			case 0, 1:
				truth[id] = &hub.Member{Ref: fmt.Sprint(step)}
				r.own.set(someRoom, id, truth[id])
			case 2, 3:
				delete(truth, id)
				r.own.set(someRoom, id, nil)
			case 4:
				send(members{room: someRoom, entries: r.own.takeChanges()[someRoom]}, true)
			case 5:
				compare(true)
			}
		}
		if compare(false); !maps.Equal(got.members, truth) || compare(false) {
			t.Fatalf("seed %d: the hub has %v, want %v", seed, got.members, truth)
		}
		if r.mirror.unwatch(someRoom); len(got.members) > 0 {
			t.Fatalf("seed %d: %v outlast the last watcher", seed, got.members)
		}
	}
}
