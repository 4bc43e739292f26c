// Package httpapi is what the HTTP routes share.
package httpapi

import (
	"encoding/json"
	"net/http"
)

// Reply sends a JSON object with one string in it.
func Reply(w http.ResponseWriter, status int, key, text string) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(map[string]string{key: text}) // nobody is left to tell of a failed write
}

// Error sends {"error": message}.
func Error(w http.ResponseWriter, status int, message string) { Reply(w, status, "error", message) }

// APIKey returns the request's apikey, from its query or a header.
func APIKey(r *http.Request) string {
	for _, key := range [...]string{r.URL.Query().Get("apikey"), r.Header.Get("X-Api-Key"), r.Header.Get("Apikey")} {
		if key != "" {
			return key
		}
	}
	return ""
}
