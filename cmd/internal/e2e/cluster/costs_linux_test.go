package cluster_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	natsd "github.com/nats-io/nats-server/v2/server"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

// These benchmarks give the figures of docs/cluster.md. Each does a fixed amount of work, so run
// them with -benchtime 1x.

// cpu returns the microseconds that the processes have run, to a hundredth of a second each.
func cpu(pids ...int) (total float64) {
	for _, pid := range pids {
		stat := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))))
		fields := strings.Fields(stat[strings.LastIndexByte(stat, ')'):])
		total += 1e4 * (must(strconv.ParseFloat(fields[12], 64)) + must(strconv.ParseFloat(fields[13], 64)))
	}
	return total
}

// privateKB returns the resident memory that a process shares with no file.
func privateKB(pid int) float64 {
	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)))
	return must(strconv.ParseFloat(string(regexp.MustCompile(`RssAnon:\s*(\d+)`).FindSubmatch(status)[1]), 64))
}

// reportCPU runs the work and reports, for each named group, the CPU time per unit and process.
func reportCPU(b *testing.B, units int, groups map[string][]int, work func()) {
	before := map[string]float64{}
	for name, pids := range groups {
		before[name] = cpu(pids...)
	}
	work()
	for name, pids := range groups {
		b.ReportMetric((cpu(pids...)-before[name])/float64(units*len(pids)), name)
	}
}

func pidsOf(nodes ...*e2e.Server) (pids []int) {
	for _, node := range nodes {
		pids = append(pids, node.Process().Pid)
	}
	return pids
}

// repeat calls step n times, at most once per interval.
func repeat(n int, interval time.Duration, step func()) {
	pace := time.NewTicker(interval)
	defer pace.Stop()
	for range n {
		<-pace.C
		step()
	}
}

var body = fmt.Sprintf(`{"text": %q}`, strings.Repeat("x", 188))

// BenchmarkWalsender measures what each of three nodes spends on events that it has no channel for.
func BenchmarkWalsender(b *testing.B) {
	db, broker := testdb.Isolated(b, map[string]string{"synchronous_commit": "on"}), startBroker(b, &natsd.Options{})
	db.Exec(b, `create table unpublished (body jsonb)`)
	nodes := startNodes(b, db, broker.url(), broker.url(), broker.url())
	backends := func(kind string) []int {
		return testdb.Value[[]int](b, db, `select array_agg(pid) from pg_stat_activity
			where datname = current_database() and application_name = 'pgrealtime' and backend_type = $1`, kind)
	}
	groups := map[string][]int{"walsender-µs/row": backends("walsender"), "node-µs/row": pidsOf(nodes...)}
	var markers []*e2e.Channel
	for _, node := range nodes {
		markers = append(markers, join(b, node, "marker"))
	}
	const send = `select realtime.send($1, 'event', 'topic') from generate_series(1, $2::int)`
	for _, c := range []struct {
		name, sql     string
		commits, rows int
	}{
		{"a message per commit", send, 5000, 1},
		{"100 messages per commit", send, 500, 100},
		{"100 unpublished rows per commit", `insert into unpublished select $1 from generate_series(1, $2::int)`, 3000, 100},
	} {
		b.Run(c.name, func(b *testing.B) {
			reportCPU(b, c.commits*c.rows, groups, func() {
				repeat(c.commits, time.Millisecond, func() { db.Exec(b, c.sql, body, c.rows) })
				db.Exec(b, `select realtime.send('{}', 'end', 'marker', false)`)
				hear(b, "end", markers...)
			})
			b.ReportMetric(privateKB(groups["walsender-µs/row"][0]), "walsender-kB")
		})
	}
	b.Run("idle", func(b *testing.B) {
		const seconds = 10
		all := append(backends("client backend"), backends("walsender")...)
		before := cpu(all...)
		<-time.After(seconds * time.Second)
		b.ReportMetric((cpu(all...)-before)/seconds/float64(len(nodes)), "postgres-µs/s/node")
	})
}

const childVariable = "CLUSTER_TEST_NATS"

// init makes this process a NATS server if it was started as one, until its input ends.
func init() {
	if os.Getenv(childVariable) != "" {
		server := must(natsd.NewServer(&natsd.Options{Host: "127.0.0.1", Port: natsd.RANDOM_PORT}))
		server.Start()
		server.ReadyForConnections(e2e.Timeout)
		fmt.Println(server.ClientURL())
		must(io.Copy(io.Discard, os.Stdin))
		os.Exit(0)
	}
}

// startBrokerProcess starts a NATS server whose costs can be told from the clients'.
func startBrokerProcess(b *testing.B) (url string, pid int) {
	cmd := exec.Command(must(os.Executable())) //nolint:gosec // It is the test itself.
	cmd.Env = append(os.Environ(), childVariable+"=1")
	input, output := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
	if err := cmd.Start(); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _, _ = input.Close(), cmd.Wait() })
	return strings.TrimSpace(must(bufio.NewReader(output).ReadString('\n'))), cmd.Process.Pid
}

// BenchmarkNATS measures broadcasts from one node to one subscriber on each of one or two others.
func BenchmarkNATS(b *testing.B) {
	url, pid := startBrokerProcess(b)
	nodes := startNodes(b, testdb.New(b), url, url, url)

	b.Run("subscriptions", func(b *testing.B) {
		const clients, topics = 100, 500
		before := privateKB(pid)
		reportCPU(b, clients*topics, map[string][]int{"nats-µs/topic": {pid}}, func() {
			var channels []*e2e.Channel
			for c := range clients {
				client := nodes[c%len(nodes)].Connect(b, e2e.Options{})
				for n := range topics {
					channels = append(channels, client.StartJoin(fmt.Sprint(c, "/", n), nil))
				}
			}
			for _, ch := range channels {
				ch.Client.Reply(ch.JoinRef).OK(b)
			}
		})
		b.ReportMetric((privateKB(pid)-before)/(clients*topics), "nats-kB/topic")
	})
	for _, node := range nodes {
		awaitMetric(b, node, "pgrealtime_nats_subscriptions", 3)
	}
	for _, c := range []struct{ receivers, ticks, perTick int }{{1, 4000, 1}, {2, 4000, 1}, {1, 2000, 10}, {2, 2000, 10}} {
		b.Run(fmt.Sprintf("%d a second to %d nodes", 1000*c.perTick, c.receivers), func(b *testing.B) {
			sender := nodes[0].Connect(b, e2e.Options{}).Join("room", nil)
			var receivers []*e2e.Channel
			for _, node := range nodes[1:][:c.receivers] {
				receivers = append(receivers, join(b, node, "room"))
			}
			groups := map[string][]int{"nats-µs/message": {pid}, "sender-µs/message": pidsOf(nodes[0]), "receiver-µs/message": pidsOf(nodes[1:][:c.receivers]...)}
			reportCPU(b, c.ticks*c.perTick, groups, func() {
				repeat(c.ticks, time.Millisecond, func() {
					for range c.perTick {
						sender.PushBinary(e2e.BinaryPush{Event: "event", JSON: true, Payload: []byte(body)})
					}
				})
				for _, ch := range receivers {
					for range c.ticks * c.perTick {
						ch.Next("broadcast")
					}
				}
			})
		})
	}
}
