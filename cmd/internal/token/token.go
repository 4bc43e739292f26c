// Package token signs the HS256 tokens that the token, listen and dev commands hand out.
package token

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"
	"unicode/utf16"

	"github.com/golang-jwt/jwt/v5"
)

const header = `{"alg":"HS256","typ":"JWT"}`

// Claims is what a token says about its bearer.
type Claims struct {
	Role    string
	Subject string // left out when empty
	Issued  time.Time
	TTL     time.Duration
	// Extra holds further claims. The fields above win over it.
	Extra map[string]json.RawMessage
}

// Sign returns the token. Equal arguments give equal tokens.
func Sign(secret string, claims Claims) (string, error) {
	if secret == "" {
		return "", errors.New("no secret to sign with: set JWT_SECRET or --jwt-secret to the server's secret, which `pgrealtime dev` prints")
	}
	if claims.Role == "" {
		return "", errors.New("the role is empty: name a database role, such as authenticated")
	}
	fields := map[string]any{"role": claims.Role, "iat": claims.Issued.Unix(), "exp": claims.Issued.Add(claims.TTL).Unix()}
	if claims.Subject != "" {
		fields["sub"] = claims.Subject
	}
	all := map[string]any{}
	for name, value := range claims.Extra {
		all[name] = value
	}
	maps.Copy(all, fields)
	payload, err := json.Marshal(all)
	if err != nil {
		return "", fmt.Errorf("encode the claims: %w", err)
	}

	encode := base64.RawURLEncoding.EncodeToString
	signed := encode([]byte(header)) + "." + encode(portable(payload))
	signature, err := jwt.SigningMethodHS256.Sign(signed, []byte(secret))
	if err != nil {
		return "", fmt.Errorf("sign the token: %w", err)
	}
	return signed + "." + encode(signature), nil
}

// portable rewrites JSON so that its base64url form is standard base64 too,
// which is how kuzzle-sdk decodes it. Only '>', '?', '~', DEL and bytes beyond
// ASCII can yield '-' or '_', and in JSON those occur only inside strings.
func portable(payload []byte) []byte {
	var out []byte
	for _, r := range string(payload) {
		if r < 0x7f && !strings.ContainsRune(">?~", r) {
			out = fmt.Appendf(out, "%c", r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}
