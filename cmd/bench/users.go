package main

import (
	"fmt"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

type claims = jwt.MapClaims

const userIDPrefix = "00000000-0000-4000-8000-"

func userID(user int) string { return fmt.Sprintf("%s%012d", userIDPrefix, user) }

// userIDSQL returns an SQL expression that equals userID of an integer expression.
func userIDSQL(user string) string {
	return fmt.Sprintf("('%s' || lpad((%s)::text, 12, '0'))::uuid", userIDPrefix, user)
}

// userClaims returns what a policy sees of a user, for the baselines to set.
func userClaims(user int) string {
	return fmt.Sprintf(`{"exp":%d,"role":"authenticated","sub":"%s"}`, expiry(), userID(user))
}

func expiry() int64 { return time.Now().Add(time.Hour).Unix() }

func (l *lab) sign(c claims) (string, error) {
	c["exp"] = expiry()
	return jwt.NewWithClaims(jwt.SigningMethodHS256, c).SignedString([]byte(l.secret))
}

// userTokens returns a token for each of the first n users.
func (l *lab) userTokens(n int) ([]string, error) {
	tokens := make([]string, n)
	for user := range tokens {
		token, err := l.sign(claims{"role": "authenticated", "sub": userID(user)})
		if err != nil {
			return nil, err
		}
		tokens[user] = token
	}
	return tokens, nil
}

// membersTable makes each of n users the one member of the room of that number.
func membersTable(n int) string {
	return fmt.Sprintf(`
		CREATE TABLE members (user_id uuid, room int, PRIMARY KEY (user_id, room));
		INSERT INTO members SELECT %s, n FROM generate_series(0, %d) n;
		GRANT SELECT ON members TO authenticated;
		ANALYZE members`, userIDSQL("n"), n-1)
}
