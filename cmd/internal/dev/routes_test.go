package dev

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// request is what the inspector's own page sends.
func request(method, path string) *http.Request {
	r := httptest.NewRequest(method, "http://127.0.0.1:4000"+path, nil)
	r.RemoteAddr = "127.0.0.1:50000"
	r.Header.Set("Origin", "http://127.0.0.1:4000")
	r.Header.Set("Sec-Fetch-Site", "same-origin")
	return r
}

func TestLocalRequestsAreAdmitted(t *testing.T) {
	t.Parallel()
	for _, host := range []string{"127.0.0.1:4000", "localhost:9", "LOCALHOST", "[::1]:4000"} {
		r := request(http.MethodGet, demoPath)
		r.Host = host
		r.Header.Set("Origin", "http://"+host)
		if err := checkLocal(r); err != nil {
			t.Errorf("a page on %s: %v", host, err)
		}
		clear(r.Header)
		if err := checkLocal(r); err != nil {
			t.Errorf("a program that asks %s: %v", host, err)
		}
	}
}

// The chat has no database here, so a request that got past the check would panic.
func TestEveryRouteRefusesWhatIsNotLocal(t *testing.T) {
	t.Parallel()
	for name, alter := range map[string]func(*http.Request){
		"another machine":  func(r *http.Request) { r.RemoteAddr = "192.0.2.1:50000" },
		"another origin":   func(r *http.Request) { r.Header.Set("Origin", "https://example.test") },
		"another port":     func(r *http.Request) { r.Header.Set("Origin", "http://127.0.0.1:3000") },
		"an opaque origin": func(r *http.Request) { r.Header.Set("Origin", "null") },
		"a tag on another site": func(r *http.Request) {
			r.Header = http.Header{"Sec-Fetch-Site": {"cross-site"}}
		},
		"another host": func(r *http.Request) {
			r.Host = "localhost.example.test:4000"
			r.Header.Set("Origin", "http://"+r.Host)
		},
	} {
		for pattern, handler := range new(chat).routes() {
			method, path, _ := strings.Cut(pattern, " ")
			r, response := request(method, path), httptest.NewRecorder()
			alter(r)
			handler.ServeHTTP(response, r)
			if response.Code != http.StatusForbidden {
				t.Errorf("%s from %s: status %d", pattern, name, response.Code)
			}
		}
	}
}
