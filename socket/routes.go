package socket

import (
	"net/http"
	"net/http/pprof" //nolint:gosec // served on the operator's address only

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"pgrealtime/socket/internal/httpapi"
	"pgrealtime/socket/internal/inspector"
	"pgrealtime/socket/internal/kuzzle"
	"pgrealtime/socket/internal/phoenix"
	"pgrealtime/socket/internal/rest"
)

func (s *Server) routes() http.Handler {
	mux, log := http.NewServeMux(), s.parts.Log
	websocket := phoenix.Handler(s.hub, s.conns, log)
	mux.Handle("GET /realtime/v1/websocket", websocket)
	mux.Handle("GET /socket/websocket", websocket)
	rest.Mount(mux, s.hub, log, s.config.RESTServiceOnly)

	mux.HandleFunc("GET /healthcheck", func(w http.ResponseWriter, _ *http.Request) {
		httpapi.Reply(w, http.StatusOK, "status", "ok")
	})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := s.parts.Worker.Ready(); err != nil {
			httpapi.Error(w, http.StatusServiceUnavailable, err.Error())
			return
		}
		httpapi.Reply(w, http.StatusOK, "status", "ok")
	})
	if s.config.MetricsListen == "" {
		mux.Handle("GET /metrics", s.metrics())
	}
	if s.config.Inspector {
		page := inspector.Handler()
		mux.Handle("/inspector", page)
		mux.Handle("/inspector/", page)
	}
	for pattern, handler := range s.config.Routes {
		mux.Handle(pattern, handler)
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		httpapi.Error(w, http.StatusNotFound, "no such route; clients connect to /realtime/v1/websocket, and POST to /realtime/v1/api/broadcast")
	})
	if s.config.Kuzzle {
		return kuzzle.Handler(s.hub, s.conns, log, mux)
	}
	return mux
}

func (s *Server) metrics() http.Handler {
	return promhttp.HandlerFor(s.parts.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 8, DisableCompression: true})
}

func (s *Server) operatorRoutes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", s.metrics())
	mux.HandleFunc("GET /debug/pprof/", pprof.Index) // not cmdline, which may hold secrets
	mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	return mux
}
