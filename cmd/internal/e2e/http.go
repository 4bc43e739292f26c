package e2e

import (
	"bytes"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
)

// Response is a whole HTTP response.
type Response struct {
	Status int
	Header http.Header
	Body   string
}

// httpClient keeps no connection open, so that none counts against a limit or outlives a restart.
var httpClient = &http.Client{Timeout: Timeout, Transport: &http.Transport{DisableKeepAlives: true, ExpectContinueTimeout: Timeout}}

// Fetch makes one HTTP request. The header, as names and values, and the body may be nil.
func Fetch(t testing.TB, method, url string, header map[string]string, body []byte) Response {
	t.Helper()
	response, err := fetch(method, url, header, body)
	if err != nil {
		t.Fatal(err)
	}
	return response
}

func fetch(method, url string, header map[string]string, body []byte) (Response, error) {
	request, err := http.NewRequest(method, url, bytes.NewReader(body))
	if err != nil {
		return Response{}, err
	}
	for name, value := range header {
		request.Header.Set(name, value)
	}
	request.Host = request.Header.Get("Host")
	response, err := httpClient.Do(request)
	if err != nil {
		return Response{}, err
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	return Response{Status: response.StatusCode, Header: response.Header, Body: string(text)}, err
}

// Get fetches a path of the server.
func (s *Server) Get(t testing.TB, path string) Response {
	t.Helper()
	return Fetch(t, http.MethodGet, s.URL(path), nil, nil)
}

// Post sends JSON to a path of the server, with a bearer token.
func (s *Server) Post(t testing.TB, path, token string, body any) Response {
	t.Helper()
	header := map[string]string{"Authorization": "Bearer " + token, "Content-Type": "application/json"}
	return Fetch(t, http.MethodPost, s.URL(path), header, encode(body))
}

// Metric returns the sum of a metric's series, or zero if it has none. Labels, written as
// `reason="unauthorized"`, narrow the series.
func (s *Server) Metric(t testing.TB, name string, labels ...string) float64 {
	t.Helper()
	response := s.Get(t, "/metrics")
	if response.Status != http.StatusOK {
		t.Fatalf("/metrics answered %d: %s", response.Status, response.Body)
	}
	var sum float64
series:
	for line := range strings.SplitSeq(response.Body, "\n") {
		if !strings.HasPrefix(line, name+" ") && !strings.HasPrefix(line, name+"{") {
			continue
		}
		for _, label := range labels {
			if !strings.Contains(line, label) {
				continue series
			}
		}
		value, err := strconv.ParseFloat(line[strings.LastIndexByte(line, ' ')+1:], 64)
		if err != nil {
			t.Fatalf("/metrics has the line %q: %v", line, err)
		}
		sum += value
	}
	return sum
}
