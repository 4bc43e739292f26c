// Package rest is the HTTP routes for sending broadcasts without a WebSocket.
package rest

import (
	"cmp"
	"errors"
	"io"
	"log/slog"
	"mime"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/httpapi"
	"pgrealtime/socket/internal/hub"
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
	if r.ContentLength > limit {
		return tooLarge
	}
	metered := &meter{Reader: http.MaxBytesReader(w, r.Body, limit), budget: a.bodies}
	defer func() { a.bodies.Release(metered.charged) }()
	controller := http.NewResponseController(w)
	_ = controller.SetReadDeadline(time.Now().Add(bodyTimeout)) // every server here supports it
	body, err := io.ReadAll(metered)
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return tooLarge
	} else if errors.Is(err, errCrowded) {
		return failed(hub.Refuse(hub.RateLimited, "%s", err.Error()))
	} else if err != nil {
		return invalid("the body broke off, or took longer than %s", bodyTimeout)
	}
	_ = controller.SetReadDeadline(time.Time{})
	return handle(&request{r, identity, mediaType, body})
}

var errCrowded = errors.New("too many large requests are in progress; try again")

// meter charges a body to the shared budget as its bytes arrive, so that an
// upload which sends nothing holds nothing.
type meter struct {
	io.Reader
	budget        *semaphore.Weighted
	read, charged int64
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.Reader.Read(p)
	if m.read += int64(n); m.read > smallBodyBytes {
		if !m.budget.TryAcquire(int64(n)) {
			return n, errCrowded
		}
		m.charged += int64(n)
	}
	return n, err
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
