// Package policies answers two questions: who is this, and what may they see
// or send. A Verifier turns a token into an Identity. A Judge reads a table's
// grants and row-level security policies from the catalog and has Postgres run
// them, as that identity, over images of rows.
package policies

import (
	"crypto/sha256"
	"encoding/json"
	"net/http"
	"strings"
	"time"
)

// Identity is everything that a policy can know about a client. It is
// immutable.
type Identity struct {
	Role    string
	Subject string    // the sub claim, or empty
	Claims  string    // the token's payload, a JSON object
	Expires time.Time // zero for an opaque key

	headers string
	digest  [sha256.Size]byte
}

// newIdentity returns the identity of a client with the given claims, a JSON
// object, and the result of Headers.
func newIdentity(role, subject, claims, headers string) *Identity {
	return &Identity{
		Role: role, Subject: subject, Claims: claims, headers: headers,
		digest: sha256.Sum256([]byte(headers + "\x00" + role + "\x00" + claims)),
	}
}

// Anonymous returns the identity of a client that has shown no token.
func Anonymous(headers string) *Identity {
	return newIdentity("anon", "", `{"role":"anon"}`, headers)
}

// Digest is equal for identities that no policy can tell apart.
func (id *Identity) Digest() [sha256.Size]byte { return id.digest }

// User names the person behind the identity, for limits that must hold across
// their tokens and connections.
func (id *Identity) User() string { return id.Role + "\x00" + id.Subject }

// Expired reports whether the token's time has run out.
func (id *Identity) Expired() bool {
	return !id.Expires.IsZero() && !time.Now().Before(id.Expires)
}

// Headers returns what policies see as request.headers: the x- headers, apart
// from those that carry keys.
func Headers(h http.Header) string {
	kept := map[string]string{}
	for name, values := range h {
		name = strings.ToLower(name)
		if strings.HasPrefix(name, "x-") && name != "x-api-key" && name != "x-apikey" {
			kept[name] = strings.Join(values, ", ")
		}
	}
	if len(kept) == 0 {
		return "{}"
	}
	text, _ := json.Marshal(kept) // a map of strings always encodes
	return string(text)
}
