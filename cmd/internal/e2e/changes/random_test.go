package changes

import (
	"flag"
	"math/rand/v2"
	"strings"
	"testing"
)

var (
	seed  = flag.Uint64("seed", 1, "the seed of the property tests")
	scale = flag.Int("scale", 1, "multiplies the rounds of the property tests")
)

// rounds runs a property. Each round has its own generator, so -run can repeat one alone.
func rounds(t *testing.T, count int, property func(*testing.T, *rand.Rand)) {
	t.Helper()
	var round uint64
	for range count * *scale {
		round++
		random := rand.New(rand.NewPCG(*seed, round)) //nolint:gosec // It has to repeat.
		if !t.Run("round", func(t *testing.T) { property(t, random) }) {
			t.Fatalf("failed with -seed %d", *seed)
		}
	}
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// literal quotes a text for SQL.
func literal(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }

// literalOrNull picks one of the values, or now and then NULL.
func literalOrNull(random *rand.Rand, values []string) string {
	if random.IntN(7) == 0 {
		return "null"
	}
	return literal(pick(random, values...))
}
