package inspector

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func request(method, target string) *httptest.ResponseRecorder {
	response := httptest.NewRecorder()
	Handler().ServeHTTP(response, httptest.NewRequest(method, target, nil))
	return response
}

func TestEveryFileIsServedWithItsTypeAndThePolicy(t *testing.T) {
	t.Parallel()
	files, err := page.ReadDir("page")
	if err != nil {
		t.Fatal(err)
	}
	targets := []string{"/inspector", "/inspector/"}
	for _, file := range files {
		targets = append(targets, "/inspector/"+file.Name())
	}
	for _, target := range targets {
		response := request(http.MethodGet, target)
		if response.Code != http.StatusOK || response.Header().Get("Content-Type") == "" {
			t.Errorf("%s: status %d, type %q", target, response.Code, response.Header().Get("Content-Type"))
		}
		if policy := response.Header().Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") {
			t.Errorf("%s: policy %q", target, policy)
		}
	}
}

func TestThereIsNoDemoAndNothingToWriteTo(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		method, target string
		want           int
	}{
		{http.MethodGet, "/inspector/demo", http.StatusNoContent},
		{http.MethodPost, "/inspector/demo/users/alice/messages", http.StatusNotFound},
		{http.MethodPost, "/inspector/", http.StatusMethodNotAllowed},
		{http.MethodGet, "/inspector/../inspector.go", http.StatusNotFound},
	} {
		if got := request(c.method, c.target).Code; got != c.want {
			t.Errorf("%s %s: status %d, want %d", c.method, c.target, got, c.want)
		}
	}
}
