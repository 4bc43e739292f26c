package channels

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/MicahParks/jwkset"
	"github.com/golang-jwt/jwt/v5"

	"pgrealtime/cmd/internal/e2e"
)

const (
	anonKey    = "sb_publishable_0123456789abcdef"
	serviceKey = "sb_secret_fedcba9876543210"
)

func sign(t *testing.T, method jwt.SigningMethod, key any, kid string, claims e2e.JSON) string {
	t.Helper()
	token := jwt.NewWithClaims(method, jwt.MapClaims(claims))
	if kid != "" {
		token.Header["kid"] = kid
	}
	return must(token.SignedString(key))
}

// must is for calls that fail only if the test itself is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func privateAs(token any) e2e.JSON {
	return e2e.JSON{"config": e2e.JSON{"private": true, "broadcast": e2e.JSON{"ack": true}}, "access_token": token}
}

// expiring returns a token of user A that lasts just long enough for a join on a busy machine.
func expiring() (string, time.Time) {
	exp := time.Now().Add(3 * time.Second).Truncate(time.Second).Add(500 * time.Millisecond)
	return e2e.Sign(e2e.JSON{"role": "authenticated", "sub": e2e.UserA, "exp": float64(exp.UnixMilli()) / 1000}), exp
}

func TestJWKS(t *testing.T) {
	t.Parallel()
	keys := jwkset.NewMemoryStorage()
	publish := func(kid string, key crypto.Signer) {
		jwk := must(jwkset.NewJWKFromKey(key.Public(), jwkset.JWKOptions{Metadata: jwkset.JWKMetadataOptions{KID: kid}}))
		if err := keys.KeyWrite(t.Context(), jwk); err != nil {
			t.Fatal(err)
		}
	}
	var fetches atomic.Int64
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		_, _ = w.Write(must(keys.JSONPublic(r.Context())))
	}))
	t.Cleanup(provider.Close)

	rsaKey, ecKey := must(rsa.GenerateKey(rand.Reader, 2048)), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	edKey := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	publish("rsa", rsaKey)
	publish("ec", ecKey)
	publish("ed", edKey)
	s := start(t, "--jwks-url", provider.URL)
	claims := e2e.JSON{"role": "authenticated", "sub": e2e.UserA, "exp": time.Now().Add(time.Hour).Unix()}

	for name, token := range map[string]string{
		"RS256":            sign(t, jwt.SigningMethodRS256, rsaKey, "rsa", claims),
		"RS512":            sign(t, jwt.SigningMethodRS512, rsaKey, "rsa", claims),
		"ES256":            sign(t, jwt.SigningMethodES256, ecKey, "ec", claims),
		"EdDSA":            sign(t, jwt.SigningMethodEdDSA, edKey, "ed", claims),
		"the secret still": e2e.Sign(claims),
	} {
		t.Run(name, func(t *testing.T) {
			s.allow(t, e2e.UserA)
			s.Connect(t, e2e.Options{Key: token}).Join(t.Name(), private)
		})
	}

	next := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	t.Run("a known kid with another key", func(t *testing.T) {
		failed(t, upgrade(t, s, "apikey="+sign(t, jwt.SigningMethodES256, next, "ec", claims)), http.StatusUnauthorized)
	})

	t.Run("a public key is no HMAC secret", func(t *testing.T) {
		token := sign(t, jwt.SigningMethodHS256, []byte(edKey[ed25519.SeedSize:]), "ed", claims)
		failed(t, upgrade(t, s, "apikey="+token), http.StatusUnauthorized)
	})

	t.Run("rotation", func(t *testing.T) {
		publish("next", next)
		token := sign(t, jwt.SigningMethodES256, next, "next", claims)
		e2e.Eventually(t, "the new key to work", func() bool {
			_, err := s.Dial(t, e2e.Options{Key: token})
			return err == nil
		})
	})

	t.Run("unknown kids cause few fetches", func(t *testing.T) {
		before := fetches.Load()
		for n := range 100 {
			failed(t, upgrade(t, s, "apikey="+sign(t, jwt.SigningMethodES256, next, fmt.Sprint("unknown", n), claims)), http.StatusUnauthorized)
		}
		if count := fetches.Load() - before; count > 10 {
			t.Errorf("100 unknown kids caused %d fetches", count)
		}
		s.Connect(t, e2e.Options{Key: sign(t, jwt.SigningMethodES256, ecKey, "ec", claims)}).Heartbeat()
	})
}

func TestIssuerAndAudience(t *testing.T) {
	t.Parallel()
	s := start(t, "--jwt-issuer", "us", "--jwt-audience", "app")
	for _, audience := range []any{"app", []string{"other", "app"}} {
		s.Connect(t, e2e.Options{Key: e2e.Sign(e2e.JSON{"role": "anon", "iss": "us", "aud": audience})}).Heartbeat()
	}
	for _, claims := range []e2e.JSON{{"iss": "them", "aud": "app"}, {"iss": "us", "aud": "other"}, {"iss": "us"}, {"aud": "app"}} {
		claims["role"] = "anon"
		failed(t, upgrade(t, s, "apikey="+e2e.Sign(claims)), http.StatusUnauthorized)
	}
}

func TestChannelTokens(t *testing.T) {
	t.Parallel()
	s := start(t, "--anon-key", anonKey, "--service-key", serviceKey)

	t.Run("opaque keys", func(t *testing.T) {
		c := s.Connect(t, e2e.Options{Key: anonKey})
		c.Join("open", public)
		refused(t, c.TryJoin(t.Name(), private).Joined, "private_unauthorized")
		ch := s.Connect(t, e2e.Options{Key: serviceKey}).Join(t.Name(), private)
		accepted(t, s.Post(t, eventPath(t, "e")+"?private=true", serviceKey, `{}`))
		hears(t, ch, "e")
		failed(t, upgrade(t, s, "apikey="+anonKey+"x"), http.StatusUnauthorized)
	})

	t.Run("access_token replaces the apikey for one channel", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		c := s.Connect(t, e2e.Options{Key: anonKey})
		c.Join(t.Name(), privateAs(e2e.User(e2e.UserA)))
		refused(t, c.TryJoin("realtime:"+t.Name(), private).Joined, "private_unauthorized")
		refused(t, s.user(t, e2e.UserA).TryJoin(t.Name(), privateAs(e2e.User(e2e.UserB))).Joined, "private_unauthorized")
	})

	t.Run("a null or opaque access_token leaves the apikey", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		s.user(t, e2e.UserA).Join(t.Name(), privateAs(nil))
		s.user(t, e2e.UserA).Join(t.Name(), privateAs(anonKey))
	})

	t.Run("expiry ends the channel and a refresh prevents it", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		clients := []*e2e.Client{s.anon(t), s.anon(t), s.anon(t)}
		token, exp := expiring()
		refreshed := clients[0].Join(t.Name(), privateAs(token))
		refreshed.Push("access_token", e2e.JSON{"access_token": e2e.User(e2e.UserA)})
		for _, ch := range []*e2e.Channel{
			clients[1].Join(t.Name(), privateAs(token)),
			clients[2].Join(t.Name(), e2e.JSON{"access_token": token}),
		} {
			mentions(t, ended(t, ch), "expired")
			if early := time.Until(exp.Truncate(time.Second)); early > 0 {
				t.Errorf("the channel ended %s before its exp", early)
			}
			refused(t, say(ch, "late"), "unmatched_topic")
		}
		s.send(t, "later", true)
		hears(t, refreshed, "later")
	})

	t.Run("a refresh to a stranger ends the channel", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		ch := s.user(t, e2e.UserA).Join(t.Name(), private)
		ch.Push("access_token", e2e.JSON{"access_token": e2e.User(e2e.UserB)})
		mentions(t, ended(t, ch), "permission")
	})

	t.Run("a refresh to a bad token ends the channel", func(t *testing.T) {
		ch := s.anon(t).Join(t.Name(), public)
		ch.Push("access_token", e2e.JSON{"access_token": e2e.Sign(e2e.JSON{"role": "anon", "exp": 1})})
		mentions(t, ended(t, ch), "expired")
	})

	t.Run("a refresh with null or an opaque key keeps the channel", func(t *testing.T) {
		ch := s.Connect(t, e2e.Options{Key: anonKey}).Join(t.Name(), public)
		ch.Push("access_token", `{"access_token": null}`)
		ch.Push("access_token", e2e.JSON{"access_token": anonKey})
		say(ch, "alive").OK(t)
	})

	t.Run("a refresh re-checks reading and writing", func(t *testing.T) {
		s.allow(t, e2e.UserA, readBroadcast)
		ch := s.user(t, e2e.UserA).Join(t.Name(), private)
		refresh := func(n int) {
			ch.Push("access_token", e2e.JSON{"access_token": e2e.Sign(e2e.JSON{"role": "authenticated", "sub": e2e.UserA, "n": n})})
		}
		refused(t, say(ch, "e"), "private_unauthorized")
		s.allow(t, e2e.UserA, writeBroadcast)
		refresh(1)
		say(ch, "e").OK(t)
		s.db.Exec(t, `delete from rights where topic = $1 and action = $2`, t.Name(), writeBroadcast)
		refresh(2)
		refused(t, say(ch, "e"), "private_unauthorized")
		s.db.Exec(t, `delete from rights where topic = $1`, t.Name())
		refresh(3)
		ended(t, ch)
	})
}

func TestSecretsStayOutOfTheLog(t *testing.T) {
	t.Parallel()
	s := start(t, "--log-level", "debug", "--anon-key", anonKey, "--service-key", serviceKey)
	s.allow(t, e2e.UserA)
	good, stranger := e2e.User(e2e.UserA), e2e.User(e2e.UserB)
	expired, notUUID := e2e.Sign(e2e.JSON{"role": "anon", "exp": 1}), e2e.User("not a uuid")
	secrets := []string{good, stranger, expired, notUUID, good + "forged", anonKey, serviceKey, "sb_secret_mistyped"}
	for _, token := range secrets {
		failed(t, upgrade(t, s, "apikey="+token+"x"), http.StatusUnauthorized)
		if c, err := s.Dial(t, e2e.Options{Key: token, Header: http.Header{"X-Api-Key": {token}}}); err == nil {
			c.TryJoin(t.Name(), private)
		}
		c := s.anon(t)
		c.TryJoin(t.Name(), privateAs(token))
		c.TryJoin("malformed", e2e.JSON{"access_token": token, "config": token})
		c.Join("open", public).Push("access_token", e2e.JSON{"access_token": token})
		c.WriteText(`["1","1","open","access_token",{"access_token":"` + token + `"`)
		complaint(t, c)
		s.Post(t, eventPath(t, "e")+"?private=true&apikey="+token, token, `{}`)
	}
	s.Stop(t)

	secrets = append(secrets, e2e.Secret)
	if password, _ := must(url.Parse(s.db.URL)).User.Password(); len(password) > len("postgres") {
		secrets = append(secrets, password)
	}
	for _, secret := range secrets {
		if signature := secret[strings.LastIndexByte(secret, '.')+1:]; strings.Contains(s.Log(), signature) {
			t.Errorf("the log has %q", secret)
		}
	}
	mentions(t, s.Log(), "channel refused")
}
