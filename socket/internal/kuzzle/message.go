package kuzzle

import (
	"bytes"
	"strconv"
	"time"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/rawjson"
)

const (
	// publishEvent is the event of the broadcasts that are Kuzzle messages.
	publishEvent = "publish"
	infoField    = "_kuzzle_info"
)

func (s *session) publish(r *request) *failure {
	if f := r.checkCollection(s.hub); f != nil {
		return f
	}
	topic := r.topic()
	s.inbox.Do(topic.Name, r.size, s.authenticated(r, func(id *policies.Identity, _ *room) *failure {
		b := &hub.Broadcast{Topic: topic, Event: publishEvent, Payload: r.body, Envelope: envelope(r, id)}
		refusal := s.hub.Check(b)
		if refusal == nil {
			refusal = s.hub.AuthorizeSend(s.ctx, id, topic)
		}
		if refusal != nil {
			return translate(refusal, id)
		}
		s.hub.Publish(b)
		s.respond(r, newResult().raw("published", []byte("true")))
		return nil
	}))
	return nil
}

// envelope returns a message as a Phoenix broadcast. What only Kuzzle has goes
// under meta, which no client can set, and so reaches other nodes too.
func envelope(r *request, id *policies.Identity) []byte {
	meta := newResult().key("kuzzle").open().text("requestId", r.id).optional("_id", r.documentID).raw("volatile", r.volatile).
		text("author", kuid(id)).number("createdAt", time.Now().UnixMilli()).close()
	return newResult().text("type", "broadcast").text("event", publishEvent).raw("payload", r.body).raw("meta", append(meta, '}')).close()
}

func optionalText(value []byte) *string {
	if text, ok := rawjson.String(value); ok {
		return &text
	}
	return nil
}

func messageEvent(b *hub.Broadcast) *event {
	v := &version{}
	e := &event{controller: "realtime", action: "publish", name: "publish", timestamp: time.Now().UnixMilli(), after: v}
	switch {
	case b.ID != "":
		e.protocol, e.requestID = "postgres", new(b.ID)
	case b.Envelope != nil || b.Packed:
		e.protocol = "websocket"
	default:
		e.protocol = "http"
	}
	if rawjson.IsObject(b.Payload) {
		v.source = rawjson.Without(b.Payload, infoField) // only the server may name an author
	} else {
		v.source = bytes.Clone(b.Payload)
	}
	if meta := rawjson.Member(rawjson.Member(b.Envelope, "meta"), "kuzzle"); meta != nil && rawjson.IsObject(v.source) {
		createdAt := rawjson.Member(meta, "createdAt")
		e.timestamp, _ = strconv.ParseInt(string(createdAt), 10, 64) // envelope wrote it
		e.requestID, e.volatile = optionalText(rawjson.Member(meta, "requestId")), bytes.Clone(rawjson.Member(meta, "volatile"))
		info := newResult().raw("author", rawjson.Member(meta, "author")).raw("createdAt", createdAt).close()
		v.id, v.source = optionalText(rawjson.Member(meta, "_id")), object(v.source[:len(v.source)-1]).raw(infoField, info).close()
	}
	e.size = max(len(v.source)+len(e.volatile), len(b.Envelope))
	return e
}
