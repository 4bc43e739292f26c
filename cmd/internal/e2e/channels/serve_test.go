package channels

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestServeMigratesUnlessToldNotTo(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t)
	result := e2e.Run(t, "serve", "--database-url", db.URL, "--listen", "127.0.0.1:0", "--migrate=false")
	if result.ExitCode == 0 {
		t.Errorf("serve ran without its schema: %v", result)
	}
	mentions(t, result.Stderr, "migrate up")

	s := stack{e2e.Serve(t, db.URL), db}
	ch := s.anon(t).Join(t.Name(), public)
	s.send(t, "e", false)
	hears(t, ch, "e")
}

func TestOrderlyShutdown(t *testing.T) {
	t.Parallel()
	s := start(t, "--log-format", "json")
	ch := s.anon(t).Join("room", public)
	sender := s.anon(t).Join("room", public)
	for _, event := range numbered(1, 100) {
		say(sender, event).OK(t)
	}
	sender.Client.Pause()
	sender.Push("heartbeat", nil)
	if code := s.Stop(t); code != 0 {
		t.Errorf("exit code %d", code)
	}

	hears(t, ch, numbered(1, 100)...)
	const goingAway, restarting = 1001, 1012
	if code, reason := ch.Client.WaitClosed(); code != goingAway && code != restarting {
		t.Errorf("want a close code that tells clients to reconnect, got %d %q", code, reason)
	}
	// Clients never rejoin after phx_close.
	unheard(t, ch.Client, "phx_close")
	e2e.Eventually(t, "the connections and the temporary slot to go", func() bool {
		var left bool
		err := s.db.Pool.QueryRow(t.Context(), `select
			exists (select from pg_replication_slots where database = current_database() and temporary) or
			exists (select from pg_stat_activity where datname = current_database() and application_name = 'pgrealtime')`).Scan(&left)
		return err == nil && !left
	})
	for line := range strings.Lines(s.Log()) {
		var entry struct{ Level string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Level == "ERROR" {
			t.Errorf("want JSON and no errors in the log, got %s", line)
		}
	}

	s.Restart(t)
	ch = s.anon(t).Join(t.Name(), public)
	s.send(t, "again", false)
	hears(t, ch, "again")
}

func TestPublicChannelsOutliveTheDatabase(t *testing.T) {
	t.Parallel()
	db := testdb.Isolated(t, nil)
	s := stack{e2e.Serve(t, db.URL), db}
	earlier := watch(t, s.anon(t).Join(t.Name(), present("earlier")))
	if err := db.Server.Stop(); err != nil {
		t.Fatal(err)
	}
	e2e.Eventually(t, "/readyz to fail with a cause", func() bool {
		response := s.Get(t, "/readyz")
		return response.Status == http.StatusServiceUnavailable && response.Body != ""
	})
	if response := s.Get(t, "/healthcheck"); response.Status != http.StatusOK {
		t.Errorf("/healthcheck: %v", response)
	}

	later := s.anon(t).Join(t.Name(), present("later"))
	later.Broadcast("from a client", `{}`)
	hears(t, earlier.ch, "from a client")
	accepted(t, s.Post(t, eventPath(t, "from REST"), e2e.Token("anon", ""), `{}`))
	hears(t, earlier.ch, "from REST")
	later.Track(`{}`).OK(t)
	earlier.until(t, `{"later": [{}]}`)

	reply := s.user(t, e2e.UserA).TryJoin(t.Name(), private).Joined
	mentions(t, refused(t, reply, ""), "database")
	if reply.Text("response.reason") == "private_unauthorized" {
		t.Errorf("an outage is reported as a lack of permission: %s", reply)
	}
}

func TestTLS(t *testing.T) {
	t.Parallel()
	// httptest has a certificate for loopback, and a client that trusts it.
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	certificate, roots := donor.TLS.Certificates[0], x509.NewCertPool()
	roots.AddCert(donor.Certificate())
	write := func(kind string, der []byte) string {
		path := filepath.Join(t.TempDir(), "tls.pem")
		if err := os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	cert, key := write("CERTIFICATE", certificate.Certificate[0]), write("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)))

	db := testdb.New(t)
	s := stack{e2e.Launch(t, db.URL, "--tls-cert", cert, "--tls-key", key), db}
	e2e.Eventually(t, "/readyz over TLS", func() bool {
		response, err := donor.Client().Get("https://" + s.Addr + "/readyz")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
	ch := s.Connect(t, e2e.Options{TLS: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}}).Join(t.Name(), publicSelf)
	s.send(t, "from sql", false)
	hears(t, ch, "from sql")
	ch.Broadcast("large", filler(100_000))
	hears(t, ch, "large").Expect(t, "payload", filler(100_000))
	if _, err := s.Dial(t, e2e.Options{}); err == nil {
		t.Error("a connection without TLS was accepted")
	}

	result := e2e.Run(t, "serve", "--database-url", db.URL, "--listen", "127.0.0.1:0", "--tls-cert", cert)
	if result.ExitCode == 0 {
		t.Error("serve ran with a certificate and no key")
	}
	mentions(t, result.Stderr, "tls-key")
}

func TestMetricsOnTheirOwnAddress(t *testing.T) {
	t.Parallel()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	metrics := &e2e.Server{Addr: listener.Addr().String()}
	db := testdb.New(t)
	e2e.Binary(t)
	if err := listener.Close(); err != nil {
		t.Fatal(err)
	}
	s := stack{e2e.Serve(t, db.URL, "--metrics-listen", metrics.Addr), db}
	if response := s.Get(t, "/metrics"); response.Status != http.StatusNotFound {
		t.Errorf("the public address answers /metrics with %d", response.Status)
	}
	c := s.user(t, e2e.UserA)
	c.Join("some-topic", public)
	refused(t, c.TryJoin("some-topic", private).Joined, "private_unauthorized")
	e2e.Eventually(t, "one connection", func() bool { return metrics.Metric(t, "pgrealtime_connections") == 1 })
	body := metrics.Get(t, "/metrics").Body
	mentions(t, body, `reason="private_unauthorized"`)
	if strings.Contains(body, "some-topic") || strings.Contains(body, e2e.UserA) {
		t.Errorf("a metric is labelled with a topic or user:\n%s", body)
	}
	c.Close()
	e2e.Eventually(t, "no connection", func() bool { return metrics.Metric(t, "pgrealtime_connections") == 0 })
}
