package policies

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/MicahParks/keyfunc/v3"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/time/rate"
)

const (
	maxTokenBytes = 64 << 10
	jwksTimeout   = 5 * time.Second
	// lastSecond is the end of the year 9999. A later exp would overflow a time.
	lastSecond = 253402300799
)

// ErrExpired is the cause of a refusal when the token's exp has passed.
var ErrExpired = errors.New("the token has expired; get a new one")

// TokenConfig says which tokens and keys a Verifier accepts.
type TokenConfig struct {
	Secret     string // for HS256, HS384 and HS512
	JWKSURL    string // for RS, PS, ES and EdDSA
	Issuer     string // if set, the required iss
	Audience   string // if set, a required aud
	AnonKey    string // an opaque key that stands for anon
	ServiceKey string // an opaque key that stands for service_role
}

// Verifier checks tokens. It is safe for concurrent use.
type Verifier struct {
	config TokenConfig
	parser *jwt.Parser
	secret []byte
	jwks   keyfunc.Keyfunc
	// refetch paces the fetches that unknown key ids cause.
	refetch *rate.Limiter
}

// NewVerifier returns a verifier whose key set, if any, is refreshed until ctx
// ends.
func NewVerifier(ctx context.Context, config TokenConfig, log *slog.Logger) (*Verifier, error) {
	if config.Secret == "" && config.JWKSURL == "" {
		return nil, errors.New("no way to verify tokens: set --jwt-secret (JWT_SECRET) or --jwks-url")
	}
	v := &Verifier{config: config, secret: []byte(config.Secret), parser: jwt.NewParser(jwt.WithoutClaimsValidation())}
	if config.JWKSURL == "" {
		return v, nil
	}
	v.refetch = rate.NewLimiter(rate.Every(jwksTimeout), 2)
	var err error
	v.jwks, err = keyfunc.NewDefaultOverrideCtx(ctx, []string{config.JWKSURL}, keyfunc.Override{
		HTTPTimeout:       jwksTimeout,
		RateLimitWaitMax:  jwksTimeout,
		RefreshInterval:   5 * time.Minute,
		RefreshUnknownKID: v.refetch,
		RefreshErrorHandlerFunc: func(string) func(context.Context, error) {
			return func(_ context.Context, err error) {
				log.Warn("cannot fetch signing keys; check --jwks-url", "error", err)
			}
		},
	})
	if err != nil {
		return nil, fmt.Errorf("--jwks-url: %w", err)
	}
	return v, nil
}

// Opaque reports whether token is an API key rather than a JWT.
func (v *Verifier) Opaque(token string) bool {
	return strings.HasPrefix(token, "sb_") || sameKey(token, v.config.AnonKey) || sameKey(token, v.config.ServiceKey)
}

func sameKey(token, key string) bool {
	return key != "" && subtle.ConstantTimeCompare([]byte(token), []byte(key)) == 1
}

// Verify returns the identity behind a token or opaque key; headers comes from
// Headers. Its errors are fit for clients and never quote the token.
func (v *Verifier) Verify(ctx context.Context, token, headers string) (*Identity, error) {
	switch {
	case sameKey(token, v.config.AnonKey):
		return Anonymous(headers), nil
	case sameKey(token, v.config.ServiceKey):
		return newIdentity("service_role", "", `{"role":"service_role"}`, headers), nil
	case v.Opaque(token):
		return nil, errors.New("unknown API key: it is neither the server's --anon-key nor its --service-key")
	case len(token) > maxTokenBytes:
		return nil, fmt.Errorf("the token is longer than %d bytes", maxTokenBytes)
	}

	claims := jwt.MapClaims{}
	var keyErr error
	_, err := v.parser.ParseWithClaims(token, claims, func(t *jwt.Token) (key any, _ error) {
		key, keyErr = v.key(ctx, t)
		return key, keyErr
	})
	switch {
	case keyErr != nil:
		return nil, keyErr
	case errors.Is(err, jwt.ErrTokenSignatureInvalid):
		return nil, errors.New("the token's signature is invalid: it was not signed with the server's --jwt-secret or a key of its --jwks-url")
	case err != nil:
		return nil, errors.New("the token is not a well-formed JWT")
	}
	expires, err := v.checkClaims(claims)
	if err != nil {
		return nil, err
	}
	role, _ := claims["role"].(string)
	if role == "" {
		return nil, errors.New(`the token has no "role" claim; add one that names a Postgres role, such as "authenticated"`)
	}
	payload, _ := v.parser.DecodeSegment(strings.Split(token, ".")[1]) // the parser has just decoded it
	id := newIdentity(role, subject(claims), string(payload), headers)
	id.Expires = expires
	return id, nil
}

func subject(claims jwt.MapClaims) string {
	switch sub := claims["sub"].(type) {
	case string:
		return sub
	case float64:
		return fmt.Sprintf("%.0f", sub)
	}
	return ""
}

func (v *Verifier) key(ctx context.Context, t *jwt.Token) (any, error) {
	switch t.Method.(type) {
	case *jwt.SigningMethodHMAC:
		if len(v.secret) == 0 {
			return nil, errors.New("the token is signed with a shared secret, but the server has no --jwt-secret")
		}
		return v.secret, nil
	case *jwt.SigningMethodRSA, *jwt.SigningMethodRSAPSS, *jwt.SigningMethodECDSA, *jwt.SigningMethodEd25519:
		if v.jwks == nil {
			return nil, errors.New("the token is signed with a private key, but the server has no --jwks-url")
		}
		if v.refetch.Tokens() < 1 {
			// Known keys need no context. An unknown one must not wait for the next fetch.
			var cancel context.CancelFunc
			ctx, cancel = context.WithCancel(ctx)
			cancel()
		}
		key, err := v.jwks.KeyfuncCtx(ctx)(t)
		if err != nil {
			return nil, errors.New("the server's --jwks-url has no key with the token's kid and alg")
		}
		return key, nil
	}
	return nil, errors.New("the token is not signed")
}

// checkClaims returns the token's expiry. It reads exp itself because the JWT
// library drops fractions of a second.
func (v *Verifier) checkClaims(claims jwt.MapClaims) (time.Time, error) {
	exp, ok := claims["exp"].(float64)
	if !ok {
		return time.Time{}, errors.New(`the token has no numeric "exp" claim; add one, in seconds since 1970`)
	}
	expires := time.UnixMilli(int64(max(0, min(exp, lastSecond)) * 1000))
	now := time.Now()
	if !now.Before(expires) {
		return time.Time{}, ErrExpired
	}
	if nbf, ok := claims["nbf"].(float64); ok && nbf > float64(now.Unix()+1) {
		return time.Time{}, errors.New(`the token is not valid yet: its "nbf" claim is in the future`)
	}
	if issuer, _ := claims.GetIssuer(); v.config.Issuer != "" && issuer != v.config.Issuer {
		return time.Time{}, errors.New(`the token's issuer ("iss") is not the server's --jwt-issuer`)
	}
	if v.config.Audience != "" {
		audiences, _ := claims.GetAudience()
		for _, audience := range audiences {
			if audience == v.config.Audience {
				return expires, nil
			}
		}
		return time.Time{}, errors.New(`the token's audience ("aud") lacks the server's --jwt-audience`)
	}
	return expires, nil
}
