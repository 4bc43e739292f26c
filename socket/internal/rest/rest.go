// Package rest is the HTTP routes for sending broadcasts without a WebSocket.
package rest

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"log/slog"
	"mime"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/httpapi"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/rawjson"
	"pgrealtime/worker"
)

const (
	bodyTimeout = 30 * time.Second
	// Bodies over smallBodyBytes share a budget of largeBodies times the limit.
	smallBodyBytes = 64 << 10
	largeBodies    = 32
	// maxPrivateTopics bounds the policy checks of one request.
	maxPrivateTopics = 10_000
	checksAtOnce     = 64

	typeJSON  = "application/json"
	typeBytes = "application/octet-stream"
)

type api struct {
	hub         *hub.Hub
	log         *slog.Logger
	serviceOnly bool
	bodies      *semaphore.Weighted
}

// failure is an answer other than 202.
type failure struct {
	status int // zero for the one that goes with the reason
	*hub.Refusal
}

func invalid(format string, args ...any) *failure {
	return &failure{Refusal: hub.Refuse(hub.InvalidPayload, format, args...)}
}

func failed(r *hub.Refusal) *failure {
	if r == nil {
		return nil
	}
	return &failure{Refusal: r}
}

func (f *failure) code() int {
	switch {
	case f.status != 0:
		return f.status
	case f.Reason == hub.Unauthorized:
		return http.StatusUnauthorized
	case f.Reason == hub.PrivateUnauthorized || f.Reason == hub.PrivateOnly:
		return http.StatusForbidden
	case f.Reason == hub.PayloadTooLarge:
		return http.StatusRequestEntityTooLarge
	case f.Reason == hub.RateLimited:
		return http.StatusTooManyRequests
	case f.Passing():
		return http.StatusServiceUnavailable
	}
	return http.StatusUnprocessableEntity
}

// request is a call that has passed authentication.
type request struct {
	*http.Request
	identity  *policies.Identity
	mediaType string
	body      []byte
}

// Mount adds the routes to mux. With serviceOnly, they admit only service_role.
func Mount(mux *http.ServeMux, h *hub.Hub, log *slog.Logger, serviceOnly bool) {
	a := &api{hub: h, log: log, serviceOnly: serviceOnly, bodies: semaphore.NewWeighted(int64(largeBodies * h.MaxMessageBytes))}
	for _, prefix := range []string{"/realtime/v1/api", "/api"} {
		mux.Handle(prefix+"/broadcast", a.route(a.batch))
		mux.Handle(prefix+"/broadcast/{topic}/events/{event}", a.route(a.single))
	}
}

func (a *api) route(handle func(*request) *failure) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Tokens are explicit and never cookies, so any origin may call.
		w.Header().Set("Access-Control-Allow-Origin", "*")
		switch r.Method {
		case http.MethodOptions:
			w.Header().Set("Access-Control-Allow-Methods", "POST, OPTIONS")
			w.Header().Set("Access-Control-Allow-Headers", cmp.Or(r.Header.Get("Access-Control-Request-Headers"), "authorization, apikey, content-type"))
			w.Header().Set("Access-Control-Max-Age", "3600")
			w.WriteHeader(http.StatusNoContent)
		case http.MethodPost:
			if f := a.serve(w, r, handle); f != nil {
				a.hub.Note(a.log, "request refused", r.PathValue("topic"), f.Refusal)
				a.discard(w, r)
				httpapi.Error(w, f.code(), f.Message)
			} else {
				httpapi.Reply(w, http.StatusAccepted, "message", "ok")
			}
		default:
			w.Header().Set("Allow", "POST, OPTIONS")
			httpapi.Error(w, http.StatusMethodNotAllowed, "use POST")
		}
	})
}

func (a *api) serve(w http.ResponseWriter, r *http.Request, handle func(*request) *failure) *failure {
	identity, f := a.authenticate(r)
	if f != nil {
		return f
	}
	mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")) // what does not parse is refused by its type

	limit := int64(a.hub.MaxMessageBytes)
	tooLarge := failed(hub.Refuse(hub.PayloadTooLarge, "the body is larger than %d bytes (--max-message-bytes)", limit))
	size := r.ContentLength
	if size > limit {
		return tooLarge
	} else if size < 0 {
		size = limit
	}
	if size > smallBodyBytes {
		if !a.bodies.TryAcquire(size) {
			return failed(hub.Refuse(hub.RateLimited, "too many large requests are in progress; try again"))
		}
		defer a.bodies.Release(size)
	}
	controller := http.NewResponseController(w)
	_ = controller.SetReadDeadline(time.Now().Add(bodyTimeout)) // every server here supports it
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return tooLarge
	} else if err != nil {
		return invalid("the body broke off, or took longer than %s", bodyTimeout)
	}
	_ = controller.SetReadDeadline(time.Time{})
	return handle(&request{r, identity, mediaType, body})
}

// discard reads what is left of a refused body, within bounds. A client that is
// still sending would get a reset in place of the answer.
func (a *api) discard(w http.ResponseWriter, r *http.Request) {
	if limit := 4*int64(a.hub.MaxMessageBytes) + 16<<20; r.ContentLength <= limit && r.Header.Get("Expect") == "" {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(2 * time.Second))
		_, _ = io.CopyN(io.Discard, r.Body, limit) // the answer is the same whatever happens
	}
}

func (a *api) authenticate(r *http.Request) (*policies.Identity, *failure) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if token = strings.TrimSpace(token); token == "" || !strings.EqualFold(scheme, "Bearer") {
		token = httpapi.APIKey(r)
	}
	if token == "" {
		return nil, failed(hub.Refuse(hub.Unauthorized, "the token is missing; pass it as Authorization: Bearer, or as the header apikey"))
	}
	identity, err := a.hub.Verifier.Verify(r.Context(), token, policies.Headers(r.Header))
	if err != nil {
		return nil, failed(hub.Unverified(err))
	}
	if a.serviceOnly && identity.Role != "service_role" {
		return nil, &failure{http.StatusForbidden, hub.Refuse(hub.Unauthorized, "only service_role may use this route (--rest-service-only)")}
	}
	return identity, nil
}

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
