package kuzzle

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/kuzzle/koncorde"
	"pgrealtime/worker"
)

// roomDigestBytes is how much of a hash tells apart the rooms of a topic.
const roomDigestBytes = 16

// newRoomID returns an id that is the same on every node and after a restart.
// It spells out the topic, so that a node which has never seen the room knows
// whose policies guard its count.
func newRoomID(c collection, filter *koncorde.Filter) string {
	digest := sha256.Sum256(fmt.Appendf(nil, "%q%q%s", c.index, c.name, filter))
	return hex.EncodeToString(digest[:roomDigestBytes]) + "-" + base64.RawURLEncoding.EncodeToString([]byte(c.topic().Name))
}

func parseRoomID(id string) (room hub.Room, ok bool) {
	digest, encoded, _ := strings.Cut(id, "-")
	topic, err := base64.RawURLEncoding.DecodeString(encoded)
	ok = err == nil && len(digest) == 2*roomDigestBytes && utf8.Valid(topic)
	return hub.Room{Topic: worker.Topic{Name: string(topic), Private: true}, Name: digest}, ok
}

// direction is "in" or "out" for a notification, and may also be "all" or
// "none" for what a channel wants.
type direction string

const (
	in  direction = "in"
	out direction = "out"
)

func (d direction) takes(way direction) bool { return d == "all" || d == way }

// channel is a room with one choice of notifications. The SDK routes by its name.
type channel struct {
	name         string
	scope, users direction
}

func newChannel(roomID string, r *request) (channel, *failure) {
	c := channel{scope: direction(cmp.Or(r.scope, "all")), users: direction(cmp.Or(r.users, "none"))}
	scope, ok := map[direction]string{"all": "1", in: "2", out: "3", "none": ""}[c.scope]
	if !ok {
		return c, wrongType("scope")
	}
	users, ok := map[direction]string{"all": "1", in: "2", "none": "3", out: "4"}[c.users]
	if !ok {
		return c, wrongType("users")
	}
	c.name = roomID + "-" + users + "1" + scope
	return c, nil
}

func (s *session) subscribe(r *request) *failure {
	if f := r.checkCollection(s.hub); f != nil {
		return f
	}
	s.inbox.Pace()
	filter, err := koncorde.Parse(r.body)
	if err != nil {
		return invalidFilter.fail("%s", err.Error())
	}
	fresh := &room{session: s, id: newRoomID(r.collection, filter), collection: r.collection, filter: filter, member: rand.Text()}
	c, f := newChannel(fresh.id, r)
	if f != nil {
		return f
	}
	if !s.inbox.Join(fresh.id, r.size, s.authenticated(r, func(id *policies.Identity, held *room) *failure {
		f := s.enter(r, id, fresh, held, c)
		if f != nil && f.refusal.Reason == hub.DatabaseUnavailable && len(s.inbox.Channels()) == 0 {
			// The SDK repeats a subscription that failed after a reconnect only after
			// the next one. A connection without rooms has nothing to lose by that.
			s.refuse(r, f)
			s.conn.Dismiss("database", "the database is unavailable; connect again")
			return nil
		}
		return f
	})) {
		return tooManyRooms.fail("a connection may be in %d rooms (--max-channels)", s.hub.MaxChannels)
	}
	return nil
}

// enter adds a channel to the room that the connection holds, or else joins the
// fresh one. Either way the request has to pass the checks of a join.
func (s *session) enter(r *request, id *policies.Identity, fresh, held *room, c channel) *failure {
	place, _ := parseRoomID(fresh.id)
	joined, problems, refusal := s.hub.Join(s.ctx, hub.Join{
		Request: worker.Request{Topic: place.Topic, Identity: id, Bindings: []worker.Binding{
			{Event: worker.All, Schema: r.index, Table: r.name, Scope: "all", Lenient: true},
		}},
		Receive: true, Self: true, Presence: true, Room: place.Name, BindingsSuffice: true,
	}, fresh)
	if refusal != nil {
		if len(problems) > 0 {
			refusal.Message += ", and the table gives no documents: " + strings.Join(problems, "; ")
		}
		return translate(refusal, id)
	}
	response := s.response(r, http.StatusOK, newResult().text("roomId", fresh.id).text("channel", c.name).close(), nil)
	if len(problems) > 0 { // it is no fault: a collection may be meant for messages alone
		s.log.Debug("a room hears no documents", "topic", place.Topic.Name, "cause", problems)
		warnings, _ := json.Marshal(problems) // strings always encode
		response = response.raw("warnings", warnings)
	}
	open := func(room *room) {
		if !slices.Contains(room.channels, c) {
			room.channels = append(room.channels, c)
		}
		s.conn.SendFirst(response.frame())
	}

	if held != nil {
		if s.settle(held, id); held.joined.Do(func() { open(held) }) {
			joined.Leave()
			return nil
		}
	}
	fresh.joined = joined
	// Before the response, so that any count after it includes this connection.
	if refusal := joined.Attend(s.ctx, fresh.member, newResult().raw("volatile", r.volatile).close()); refusal != nil {
		joined.Leave()
		return translate(refusal, id)
	}
	if !s.inbox.Adopt(fresh.id, fresh) {
		joined.Leave()
		return nil
	}
	s.settle(fresh, id)
	started := false
	joined.Start(s.ctx, func() { started = true; open(fresh) })
	if !started {
		return translate(hub.Refuse(hub.Unauthorized, "the connection's token expired or changed during the request; send it again"), id)
	}
	s.log.Debug("channel joined", "topic", place.Topic.Name, "room", fresh.id, "role", id.Role)
	return nil
}
