// Package inspector serves a page that joins channels as any token and shows
// what arrives. The page is an ordinary client: it holds no secret and sees
// only what the token that is pasted into it may see.
package inspector

import (
	"embed"
	"net/http"
	"path"
	"strings"
)

//go:embed page
var page embed.FS

// contentPolicy admits the page's own files and its own server, and makes the
// browser reject any attempt to turn a string into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
	"connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
	"require-trusted-types-for 'script'"

// contentTypes does not defer to the host's MIME tables, because browsers
// refuse a module or a style sheet that those get wrong.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

// Handler serves the page at /inspector and its files below /inspector/.
//
// The page asks /inspector/demo for an example to open on. Handler answers
// that there is none; the dev command mounts its own route over that path.
func Handler() http.Handler {
	return http.HandlerFunc(serve)
}

func serve(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", contentPolicy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cache-Control", "no-cache")

	name := strings.TrimPrefix(strings.TrimPrefix(r.URL.Path, "/inspector"), "/")
	if name == "" {
		name = "index.html"
	}
	content, err := page.ReadFile("page/" + name)
	switch {
	case err != nil && name != "demo":
		http.NotFound(w, r)
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		header.Set("Allow", "GET, HEAD")
		http.Error(w, "the inspector's files are read-only", http.StatusMethodNotAllowed)
	case name == "demo":
		w.WriteHeader(http.StatusNoContent)
	default:
		header.Set("Content-Type", contentTypes[path.Ext(name)])
		_, _ = w.Write(content) //nolint:gosec // An embedded file, which the request only selects.
	}
}
