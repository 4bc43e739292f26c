package token

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const secret = "a secret that only these tests know"

func verify(t *testing.T, signed string) jwt.MapClaims {
	t.Helper()
	claims := jwt.MapClaims{}
	key := func(*jwt.Token) (any, error) { return []byte(secret), nil }
	if _, err := jwt.ParseWithClaims(signed, claims, key, jwt.WithoutClaimsValidation()); err != nil {
		t.Fatal(err)
	}
	return claims
}

func TestFieldsWinOverExtraClaims(t *testing.T) {
	t.Parallel()
	signed, err := Sign(secret, Claims{
		Role: "anon", Issued: time.Unix(1000, 0), TTL: time.Minute,
		Extra: map[string]json.RawMessage{"role": []byte(`"other"`), "teams": []byte(`[7]`)},
	})
	if err != nil {
		t.Fatal(err)
	}
	want := jwt.MapClaims{"role": "anon", "iat": 1000.0, "exp": 1060.0, "teams": []any{7.0}}
	if got := verify(t, signed); !reflect.DeepEqual(got, want) {
		t.Errorf("claims are %v, want %v", got, want)
	}
}

func TestAnySubjectSurvivesAsStandardBase64(t *testing.T) {
	t.Parallel()
	runes := []rune("ÿ日本\u2028🙂")
	for r := range rune(256) {
		runes = append(runes, r)
	}
	for _, r := range runes {
		// Three in a row put the character at every offset of a base64 group.
		for _, before := range []string{"", "a", `\`, "aa"} {
			subject := before + strings.Repeat(string(r), 3)
			signed, err := Sign(secret, Claims{Role: "authenticated", Subject: subject})
			if err != nil {
				t.Fatal(err)
			}
			if payload := strings.Split(signed, ".")[1]; strings.ContainsAny(payload, "-_") {
				t.Errorf("subject %q gives the payload %s", subject, payload)
			}
			if got := verify(t, signed)["sub"]; got != subject {
				t.Errorf("subject %q came back as %q", subject, got)
			}
		}
	}
}

func TestMissingInputNamesTheFix(t *testing.T) {
	t.Parallel()
	if _, err := Sign("", Claims{Role: "anon"}); err == nil || !strings.Contains(err.Error(), "JWT_SECRET") {
		t.Errorf("no secret: %v", err)
	}
	if _, err := Sign(secret, Claims{}); err == nil || !strings.Contains(err.Error(), "authenticated") {
		t.Errorf("no role: %v", err)
	}
}
