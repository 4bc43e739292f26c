package faults

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

var (
	faultCount = flag.Int("faults", len(faults), "how many faults TestRandomFaults causes")
	faultSeed  = flag.Uint64("seed", 1, "the seed of its faults and writes")
)

// fault is something that goes wrong, and is over when cause returns.
type fault struct {
	name string
	// lossy is set if it may end in a gap. The others must not.
	lossy bool
	cause func(*run)
}

var faults = []fault{
	{"clients cut off", false, (*run).cutClients},
	{"member revoked", false, (*run).revoke},
	{"server killed", false, func(r *run) { r.server.Kill(); r.mark(); r.server.Start(r.t) }},
	{"server stopped", false, func(r *run) { r.server.Stop(r.t); r.mark(); r.server.Start(r.t) }},
	{"walsender killed", false, func(r *run) { r.site.Exec(r.t, killWalsender) }},
	{"Postgres restarted", false, func(r *run) { r.restartPostgres(false) }},
	{"Postgres crashed", false, func(r *run) { r.restartPostgres(true) }},
	{"network cut", false, func(r *run) { r.site.network.Cut(); r.mark(); r.site.network.Mend() }},
	{"network silent", false, (*run).silence},
	{"supabase_realtime dropped", true, func(r *run) { r.dropPublication("supabase_realtime", recreateUsers) }},
	{"pgrealtime_messages dropped", true, func(r *run) { r.dropPublication("pgrealtime_messages", recreateOurs) }},
	{"slots dropped", true, func(r *run) { r.unplugged(func() { dropAnchor(r.t, r.site.DB) }) }},
	{"slots invalidated", true, func(r *run) { r.unplugged(func() { invalidateSlots(r.t, r.site.DB) }) }},
	{"database promoted", true, func(r *run) { r.paused(r.site.promote) }},
	{"database restored", true, (*run).restore},
}

// run is a server under traffic.
type run struct {
	t        *testing.T
	site     *site
	server   *e2e.Server
	random   *rand.Rand
	sabotage sabotage

	ids     atomic.Int64
	writing sync.RWMutex // Held for reading during a write.
	seats   [8]atomic.Pointer[client]
	clients []*client
	admit   func(seat int)

	// ledger has all that ever committed, also what a restore took back.
	ledger   []entry
	recorded map[int64]bool
	// impassable is an LSN at which a publication was missing.
	impassable string

	rollbacks, resumes, gaps atomic.Int64
}

// play runs the faults under traffic, and returns what the checker finds wrong.
func play(t *testing.T, sabotage sabotage, script func(*run)) error {
	r := &run{t: t, site: newSite(t), sabotage: sabotage, random: seeded(0), recorded: map[int64]bool{}}
	r.site.Exec(t, ledgerSQL)
	r.server = e2e.Serve(t, r.site.URL, "--stream-timeout", "3s", "--resume-window", "90s", "--reauthorize-interval", "1h")

	var readers, writers sync.WaitGroup
	reading, stopReaders := context.WithCancel(t.Context())
	writing, stopWriters := context.WithCancel(t.Context())
	defer func() { stopReaders(); stopWriters(); readers.Wait(); writers.Wait() }()
	r.admit = func(seat int) {
		c := &client{run: r, user: fmt.Sprintf("00000000-0000-4000-8000-%012d", len(r.clients)), room: rooms[seat%2], rows: seat >= 2}
		r.site.Exec(t, `insert into members values ($1, $2)`, c.room, c.user)
		r.seats[seat].Store(c)
		r.clients = append(r.clients, c)
		readers.Go(func() { c.follow(reading) })
	}
	for seat := range r.seats {
		r.admit(seat)
	}
	for i := range uint64(4) {
		writers.Go(func() { r.write(writing, seeded(1+i)) })
	}
	r.settle()
	script(r)
	r.settle()
	stopWriters()
	writers.Wait()
	r.settle()
	stopReaders()
	readers.Wait()

	r.record()
	var errs []error
	deliveries := 0
	for i, c := range r.clients {
		deliveries += len(slices.DeleteFunc(slices.Clone(c.saw), func(s sighting) bool { return s.event == 0 }))
		if err := check(r.ledger, &witness{user: c.user, room: c.room, rows: c.rows, saw: c.saw, ended: c.ended}); err != nil {
			errs = append(errs, fmt.Errorf("client %d: %w", i, err))
		}
	}
	t.Logf("%d events committed, %d transactions rolled back; %d clients, %d deliveries, %d resumes, %d announced gaps, %d clients wronged",
		len(r.ledger), r.rollbacks.Load(), len(r.clients), deliveries, r.resumes.Load(), r.gaps.Load(), len(errs))
	return errors.Join(errs...)
}

func seeded(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(*faultSeed, stream)) } //nolint:gosec // It has to repeat.

// mark commits a message to each room, and returns the least of their IDs.
func (r *run) mark() int64 {
	x := &transaction{}
	for _, room := range rooms {
		x.add(entry{ID: r.ids.Add(1), Room: room})
	}
	r.site.Exec(r.t, x.sql("commit"))
	return x.entries[0].ID
}

// settle waits until every client has an event from after now, or has lost its access.
func (r *run) settle() {
	r.t.Helper()
	mark := r.mark()
	for i, c := range r.clients {
		e2e.Eventually(r.t, fmt.Sprint("client ", i, " to catch up"), func() bool {
			state := c.state()
			return state.ended || state.newest >= mark
		})
	}
}

// record adds the new entries of the table to the ledger.
func (r *run) record() {
	for _, e := range testdb.Value[[]entry](r.t, r.site.DB, `select jsonb_agg(e order by n, i) from ledger, jsonb_array_elements(entries) with ordinality x(e, i)`) {
		if !r.recorded[e.ID] {
			r.recorded[e.ID], r.ledger = true, append(r.ledger, e)
		}
	}
}

func (r *run) cutClients() {
	for _, seat := range r.random.Perm(len(r.seats))[:len(r.seats)/2] {
		c := r.seats[seat].Load()
		c.offline.Lock()
		defer c.offline.Unlock()
		if connection := c.connection.Load(); connection != nil {
			connection.Close()
		}
	}
	mark := r.mark()
	for range 20 {
		r.mark()
	}
	if r.sabotage == noCursor { // A fresh join misses only what the server has seen.
		e2e.Eventually(r.t, "the stream to pass the mark", func() bool {
			return slices.ContainsFunc(r.clients, func(c *client) bool { return c.state().newest >= mark })
		})
	}
}

func (r *run) revoke() {
	seat := r.random.IntN(len(r.seats))
	c, x := r.seats[seat].Load(), &transaction{}
	x.add(entry{ID: r.ids.Add(1), Room: c.room})
	x.add(entry{ID: r.ids.Add(1), Revoked: c.user})
	x.add(entry{ID: r.ids.Add(1), Room: c.room})
	r.site.Exec(r.t, x.sql("commit"))
	r.admit(seat)
}

func (r *run) restartPostgres(crash bool) {
	if err := r.site.Server.Restart(r.t.Context(), crash); err != nil {
		r.t.Fatal(err)
	}
	r.paused(r.site.Pool.Reset)
}

func (r *run) silence() {
	r.server.WaitReady(r.t)
	r.site.network.Silence()
	awaitNotReady(r.t, r.server, "the stream is down")
	r.site.network.Mend()
}

func (r *run) dropPublication(name, recreate string) {
	r.site.Exec(r.t, "drop publication if exists "+name)
	r.impassable = testdb.Value[string](r.t, r.site.DB, `select pg_current_wal_flush_lsn()::text`)
	// Postgres 18 misses a publication only when one of its own tables changes.
	x := &transaction{}
	x.add(entry{ID: r.ids.Add(1), Room: rooms[0]})
	x.add(entry{ID: r.ids.Add(1), Owner: r.seats[len(r.seats)-1].Load().user})
	r.site.Exec(r.t, x.sql("commit"))
	e2e.Eventually(r.t, "the publication to be back", func() bool {
		_, err := r.site.Pool.Exec(r.t.Context(), recreate) // The server may be putting it back too.
		return err == nil
	})
}

func (r *run) unplugged(do func()) {
	r.site.network.Cut()
	do()
	r.site.network.Mend()
}

func (r *run) paused(do func()) {
	r.writing.Lock()
	defer r.writing.Unlock()
	do()
}

// restore takes back some commits that clients may have seen.
func (r *run) restore() {
	r.paused(r.site.backUp)
	r.settle()
	r.paused(func() {
		r.record()
		r.site.restore()
	})
}

// recover waits until a crash would again cost nothing.
func (r *run) recover() {
	r.t.Helper()
	awaitAnchors(r.t, r.site.DB, 1)
	if r.impassable != "" {
		await(r.t, r.site.DB, "the durable slot to pass the gap", `select count(*) = 1`+ownSlots+` and not temporary and confirmed_flush_lsn >= $1::text::pg_lsn`, r.impassable)
	}
	r.impassable = ""
	r.site.Exec(r.t, `checkpoint`)
	r.settle()
}

// TestRandomFaults draws from a shuffled deck of the faults. After the first deck, one fault in
// three is followed by the next before anything has healed.
func TestRandomFaults(t *testing.T) {
	err := play(t, honest, func(r *run) {
		var deck []fault
		var burst []string
		caused, lossy, gaps := map[string]int{}, false, r.gaps.Load()
		for i := range *faultCount {
			if len(deck) == 0 {
				deck = slices.Clone(faults)
				r.random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
			}
			f := deck[0]
			deck, burst, lossy = deck[1:], append(burst, f.name), lossy || f.lossy
			caused[f.name]++
			t.Logf("fault %d at %s: %s", i+1, time.Now().Format(time.TimeOnly+".000"), f.name)
			if f.cause(r); i >= len(faults) && r.random.IntN(3) == 0 && i+1 < *faultCount {
				continue
			}
			if r.settle(); lossy {
				r.recover()
			} else if r.gaps.Load() > gaps {
				t.Errorf("a gap was announced after %s, which should leave none", strings.Join(burst, ", "))
			}
			burst, lossy, gaps = nil, false, r.gaps.Load()
		}
		for _, name := range slices.Sorted(maps.Keys(caused)) {
			t.Logf("%4d %s", caused[name], name)
		}
	})
	if err != nil {
		t.Errorf("with -seed %d: %v", *faultSeed, err)
	}
}

func TestTheCheckerFailsWhenResumeIsBroken(t *testing.T) {
	t.Parallel()
	for sabotage, want := range map[sabotage]error{staleCursor: errOutOfOrder, noCursor: errLost} {
		t.Run(want.Error(), func(t *testing.T) {
			if err := play(t, sabotage, (*run).cutClients); !errors.Is(err, want) {
				t.Errorf("the checker found %v, want an event %v", err, want)
			}
		})
	}
}
