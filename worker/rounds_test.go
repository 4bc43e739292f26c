package worker

import (
	"context"
	"testing"
	"testing/synctest"
)

func TestLateCallersShareTheNextRound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r rounds[string, int]
		queries, finish, results := 0, make(chan struct{}), make(chan int)
		call := func() {
			n, _ := r.do(t.Context(), "key", func(context.Context) (int, error) {
				queries++
				<-finish
				return queries, nil
			})
			results <- n
		}
		go call()
		synctest.Wait()
		for range 5 {
			go call()
		}
		synctest.Wait()
		close(finish)
		counts := map[int]int{}
		for range 6 {
			counts[<-results]++
		}
		if counts[1] != 1 || counts[2] != 5 || len(r.next) != 0 {
			t.Fatalf("callers by round: %v; keys left: %d", counts, len(r.next))
		}
	})
}
