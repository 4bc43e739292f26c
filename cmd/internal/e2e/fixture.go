package e2e

import (
	"maps"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// Secret is the JWT secret of every server and command that the harness runs.
const Secret = "the-secret-of-the-black-box-tests-0123456789" //nolint:gosec // It guards only throwaway servers.

// The ids of two users.
const (
	UserA = "aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa"
	UserB = "bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb"
)

// Fixtures, each for one call of DB.Exec.
const (
	// Table creates t, published and granted to authenticated, with no row-level security.
	Table = `
		create table public.t (id bigint primary key, owner uuid, room int, status text, body text);
		grant select on public.t to authenticated;
		alter publication supabase_realtime add table public.t;`

	// OwnerRLS shows each row of t only to its owner.
	OwnerRLS = `
		alter table public.t enable row level security;
		create policy owner on public.t for select using (owner = auth.uid());`

	// Full puts the whole old version of t's rows in the WAL.
	Full = `alter table public.t replica identity full;`

	// Members lets a user read and write the private topics that members(topic, member) lists.
	Members = `
		create table public.members (topic text, member uuid, primary key (topic, member));
		grant select on public.members to authenticated;
		create policy members_read on realtime.messages for select to authenticated using (
			exists (select from public.members m where m.topic = realtime.topic() and m.member = auth.uid()));
		create policy members_write on realtime.messages for insert to authenticated with check (
			exists (select from public.members m where m.topic = realtime.topic() and m.member = auth.uid()));`
)

// Token returns a token of the role that lasts an hour. An empty sub is left out.
func Token(role, sub string) string {
	claims := JSON{"role": role}
	if sub != "" {
		claims["sub"] = sub
	}
	return Sign(claims)
}

// User returns a token of the role authenticated.
func User(sub string) string { return Token("authenticated", sub) }

// Sign signs the claims with Secret, adding an exp in an hour unless they have one.
func Sign(claims JSON) string {
	all := jwt.MapClaims{"exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(all, claims)
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, all).SignedString([]byte(Secret))
	if err != nil {
		panic(err) // Only claims that are not JSON get here.
	}
	return token
}
