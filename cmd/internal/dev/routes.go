package dev

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	demoPath       = "/inspector/demo"
	maxBodyBytes   = 64 << 10
	requestTimeout = 10 * time.Second

	insufficientPrivilege = "42501"
)

var errBadBody = errors.New(`the request must be JSON like {"body": "Hello"}, of at most 64 KiB`)

type message struct {
	Body string `json:"body"`
}

type failure struct {
	Error string `json:"error"`
}

// routes returns the example's HTTP routes by their http.ServeMux patterns.
func (c *chat) routes() map[string]http.Handler {
	membership := route(func(r *http.Request) (any, error) {
		return nil, c.setMember(r.Context(), r.PathValue("user"), r.Method == http.MethodPut)
	})
	return map[string]http.Handler{
		"GET " + demoPath: route(func(r *http.Request) (any, error) {
			return c.describe(r.Context())
		}),
		"POST " + demoPath + "/users/{user}/messages": route(func(r *http.Request) (any, error) {
			var m message
			if json.NewDecoder(r.Body).Decode(&m) != nil {
				return nil, errBadBody
			}
			return nil, c.post(r.Context(), r.PathValue("user"), m.Body)
		}),
		"PUT " + demoPath + "/users/{user}/membership":    membership,
		"DELETE " + demoPath + "/users/{user}/membership": membership,
	}
}

// route answers a local request with JSON, or with no content for a nil result.
type route func(*http.Request) (any, error)

func (handle route) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if err := checkLocal(r); err != nil {
		respond(w, http.StatusForbidden, failure{err.Error()})
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
	defer cancel()
	r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)

	switch result, err := handle(r.WithContext(ctx)); {
	case err != nil:
		respond(w, statusOf(err), failure{err.Error()})
	case result == nil:
		w.WriteHeader(http.StatusNoContent)
	default:
		respond(w, http.StatusOK, result)
	}
}

func respond(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

func statusOf(err error) int {
	var refusal *pgconn.PgError
	switch {
	case errors.Is(err, errUnknownUser):
		return http.StatusNotFound
	case errors.Is(err, errBadBody):
		return http.StatusBadRequest
	case !errors.As(err, &refusal):
		return http.StatusInternalServerError
	case refusal.Code == insufficientPrivilege:
		return http.StatusForbidden
	default:
		return http.StatusUnprocessableEntity
	}
}

// checkLocal admits programs on this machine and the inspector's own page. The
// routes take no token, so it turns away other machines, pages of other origins,
// and pages that reach loopback through a name of their own (DNS rebinding).
func checkLocal(r *http.Request) error {
	peer, _, _ := net.SplitHostPort(r.RemoteAddr)
	if !isLoopback(peer) {
		return errors.New("the chat example answers only the machine that runs dev")
	}
	if host := (&url.URL{Host: r.Host}).Hostname(); !strings.EqualFold(host, "localhost") && !isLoopback(host) {
		return fmt.Errorf("the chat example does not answer to the host %q: use localhost or 127.0.0.1", host)
	}
	origin, site := r.Header.Get("Origin"), r.Header.Get("Sec-Fetch-Site")
	ownOrigin := origin == "" || origin == "http://"+r.Host || origin == "https://"+r.Host
	if !ownOrigin || (site != "" && site != "same-origin" && site != "none") {
		return errors.New("the chat example does not answer pages of other origins: open /inspector")
	}
	return nil
}

func isLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return err == nil && address.IsLoopback()
}
