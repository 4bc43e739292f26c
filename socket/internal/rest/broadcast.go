package rest

import (
	"bytes"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"

	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/rawjson"
	"pgrealtime/worker"
)

func (a *api) json(r *request, envelope int) ([]byte, *failure) {
	if r.mediaType != typeJSON {
		want := typeJSON
		if envelope == 0 {
			want += " or " + typeBytes
		}
		return nil, &failure{http.StatusUnsupportedMediaType, hub.Refuse(hub.InvalidPayload, "the Content-Type must be %s", want)}
	}
	body, err := rawjson.Check(bytes.TrimPrefix(r.body, []byte("\ufeff")), a.hub.MaxJSONDepth, envelope)
	if err != nil {
		return nil, invalid("the body is refused: %s", err.Error())
	}
	return body, nil
}

func (a *api) check(b *hub.Broadcast) *hub.Refusal {
	if r := a.hub.CheckTopic(b.Topic); r != nil {
		return r
	}
	return a.hub.Check(b)
}

// batch sends all of its messages or none.
func (a *api) batch(r *request) *failure {
	body, f := a.json(r, 3)
	if f != nil {
		return f
	}
	list := rawjson.Member(body, "messages")
	if !rawjson.IsArray(list) {
		return invalid(`the body must be {"messages": [{"topic", "event", "payload", "private"}]}`)
	}
	private := map[worker.Topic]bool{}
	index := 0
	for object := range rawjson.Elements(list) {
		b, refusal := parseMessage(object)
		if refusal == nil {
			refusal = a.check(b)
		}
		if refusal != nil {
			return failed(hub.Refuse(refusal.Reason, "messages[%d]: %s", index, refusal.Message))
		}
		if index++; b.Topic.Private {
			private[b.Topic] = true
		}
	}
	if len(private) > maxPrivateTopics {
		return failed(hub.Refuse(hub.PayloadTooLarge, "a request may name %d private topics; split it", maxPrivateTopics))
	}
	if f := a.authorize(r, private); f != nil {
		return f
	}
	for object := range rawjson.Elements(list) {
		b, _ := parseMessage(object)
		a.hub.Publish(b)
	}
	return nil
}

func (f *failure) Error() string { return f.Message }

func (a *api) authorize(r *request, topics map[worker.Topic]bool) *failure {
	checks, ctx := errgroup.WithContext(r.Context())
	checks.SetLimit(checksAtOnce)
	for topic := range topics {
		checks.Go(func() error {
			if f := failed(a.hub.AuthorizeSend(ctx, r.identity, topic)); f != nil {
				return f
			}
			return nil
		})
	}
	f, _ := errors.AsType[*failure](checks.Wait())
	return f
}

func parseMessage(object []byte) (*hub.Broadcast, *hub.Refusal) {
	b := &hub.Broadcast{}
	var hasTopic, hasEvent bool
	for key, value := range rawjson.Members(object) {
		switch key {
		case "topic":
			b.Topic.Name, hasTopic = rawjson.String(value)
		case "event":
			b.Event, hasEvent = rawjson.String(value)
		case "payload":
			b.Payload = value
		case "private":
			var ok bool
			if b.Topic.Private, ok = rawjson.Bool(value); !ok && !rawjson.IsNull(value) {
				return nil, hub.Refuse(hub.InvalidPayload, "private must be true or false")
			}
		}
	}
	if !hasTopic || !hasEvent || b.Event == "" || b.Payload == nil {
		return nil, hub.Refuse(hub.InvalidPayload, "a message is an object with the strings topic and event, and a payload")
	}
	b.Topic.Name = strings.TrimPrefix(b.Topic.Name, hub.TopicPrefix)
	return b, nil
}

func (a *api) single(r *request) *failure {
	b := &hub.Broadcast{
		Topic: worker.Topic{Name: strings.TrimPrefix(r.PathValue("topic"), hub.TopicPrefix)},
		Event: r.PathValue("event"), Payload: r.body, Binary: r.mediaType == typeBytes,
	}
	var f *failure
	if !b.Binary {
		if b.Payload, f = a.json(r, 0); f != nil {
			return f
		}
	}
	if !utf8.ValidString(b.Topic.Name) || !utf8.ValidString(b.Event) {
		return invalid("the topic and the event must be percent-encoded UTF-8")
	}
	var persist bool
	var ttl time.Duration
	if b.Topic.Private, persist, ttl, f = parseQuery(r); f != nil {
		return f
	}
	if f := failed(a.check(b)); f != nil {
		return f
	}
	if persist {
		return failed(a.hub.Persist(r.Context(), r.identity, b, ttl))
	}
	if f := failed(a.hub.AuthorizeSend(r.Context(), r.identity, b.Topic)); f != nil {
		return f
	}
	a.hub.Publish(b)
	return nil
}

func parseQuery(r *request) (private, persist bool, ttl time.Duration, f *failure) {
	query := r.URL.Query()
	flag := func(name string) bool {
		on, ok := rawjson.Bool([]byte(query.Get(name)))
		if !ok && query.Has(name) {
			f = invalid("the query parameter %s must be true or false", name)
		}
		return on
	}
	private, persist = flag("private"), flag("persist")
	if query.Has("persist[ttl]") {
		seconds, err := strconv.ParseFloat(query.Get("persist[ttl]"), 64)
		if positive := seconds >= 0.001; err != nil || !positive {
			return false, false, 0, invalid("the query parameter persist[ttl] must be a positive number of seconds")
		}
		persist, ttl = true, hub.TTL(seconds)
	}
	return private, persist, ttl, f
}
