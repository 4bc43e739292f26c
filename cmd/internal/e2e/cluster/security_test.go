package cluster_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	natsd "github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

// hush is in every password and token, right or wrong.
const hush = "hushhush"

// must is for making keys and files, which fails only on a broken machine.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func writeFile(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// selfSigned returns the files of a certificate for 127.0.0.1 that is its own authority.
func selfSigned(t *testing.T) (certFile, keyFile string) {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
	}
	cert := &pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))}
	private := &pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))}
	return writeFile(t, pem.EncodeToMemory(cert)), writeFile(t, pem.EncodeToMemory(private))
}

// serveDiscreetly starts a node whose log must never show the secret.
func serveDiscreetly(t *testing.T, db *testdb.DB, secret string, flags ...string) *e2e.Server {
	t.Helper()
	node := e2e.Launch(t, db.URL, append(flags, "--log-level", "debug")...)
	t.Cleanup(func() {
		if node.Stop(t); strings.Contains(node.Log(), secret) {
			t.Error("the log shows the secret")
		}
	})
	return node
}

func requireTraffic(t *testing.T, a, b *e2e.Server) {
	t.Helper()
	awaitPeers(t, a, b)
	ann, bob := enter(t, a, "room", "ann"), watch(t, b, "room", "")
	bob.has("ann=here")
	say(t, ann.Channel, "hello")
	hear(t, "hello", bob.Channel)
}

func TestPasswordsAndTLS(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	serverCert, serverKey := selfSigned(t)
	clientCert, clientKey := selfSigned(t)
	only := func(subject string) *natsd.Permissions {
		return &natsd.Permissions{Publish: &natsd.SubjectPermission{Allow: []string{subject}}, Subscribe: &natsd.SubjectPermission{Allow: []string{subject}}}
	}
	broker := startBroker(t, &natsd.Options{
		TLSConfig: must(natsd.GenTLSConfig(&natsd.TLSConfigOpts{CertFile: serverCert, KeyFile: serverKey, CaFile: clientCert, Verify: true})),
		TLSVerify: true, TLSTimeout: e2e.Timeout.Seconds(),
		Users: []*natsd.User{
			{Username: "node", Password: hush + "/,@", Permissions: only("pgrealtime.shop.>")},
			{Username: "guest", Password: hush, Permissions: only("other.>")},
		},
	})
	serve := func(login string, flags ...string) *e2e.Server {
		return serveDiscreetly(t, db, hush, append(flags, "--deployment", "shop", "--nats-url", "tls://"+login+"@"+broker.address())...)
	}
	login, certificates := "node:"+hush+"%2F%2C%40", []string{"--nats-ca", serverCert, "--nats-cert", clientCert, "--nats-key", clientKey}
	a, b := serve(login, certificates...), serve(login, certificates...)
	requireTraffic(t, a, b)

	for _, refused := range []struct {
		login string
		flags []string
		log   []string
	}{
		{"node:wrong" + hush, certificates, []string{"Authorization Violation", "check the user and password"}},
		{login, certificates[2:], []string{"unknown authority", "--nats-ca"}},
		{login, certificates[:2:2], []string{"cannot connect to NATS", "--nats-cert"}},
		{"guest:" + hush, certificates, []string{"NATS refuses a subject", "pgrealtime.shop.>"}},
	} {
		node := serve(refused.login, refused.flags...)
		node.WaitLog(t, refused.log...)
		node.Stop(t)
	}
	broker.stop()
	a.WaitLog(t, "cannot connect to NATS")
	broker.start(t)
	awaitPeers(t, a, b)
}

func TestOtherCredentials(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	operator, account, user := must(nkeys.CreateOperator()), must(nkeys.CreateAccount()), must(nkeys.CreateUser())
	seed := must(user.Seed())
	pair := func(t *testing.T, secret string, flags ...string) {
		requireTraffic(t, serveDiscreetly(t, db, secret, flags...), serveDiscreetly(t, db, secret, flags...))
	}
	t.Run("a token", func(t *testing.T) {
		broker := startBroker(t, &natsd.Options{Authorization: hush})
		pair(t, hush, "--nats-url", "nats://"+hush+"@"+broker.address())
	})
	t.Run("an NKey", func(t *testing.T) {
		broker := startBroker(t, &natsd.Options{Nkeys: []*natsd.NkeyUser{{Nkey: must(user.PublicKey())}}})
		pair(t, string(seed), "--nats-url", broker.url(), "--nats-credentials", writeFile(t, seed))
	})
	t.Run("a creds file", func(t *testing.T) {
		accounts, name := &natsd.MemAccResolver{}, must(account.PublicKey())
		if err := accounts.Store(name, must(jwt.NewAccountClaims(name).Encode(operator))); err != nil {
			t.Fatal(err)
		}
		broker := startBroker(t, &natsd.Options{TrustedKeys: []string{must(operator.PublicKey())}, AccountResolver: accounts})
		creds := must(jwt.FormatUserConfig(must(jwt.NewUserClaims(must(user.PublicKey())).Encode(account)), seed))
		pair(t, string(seed), "--nats-url", broker.url(), "--nats-credentials", writeFile(t, creds))
	})
}

func TestBadSettingsStopTheStart(t *testing.T) {
	t.Parallel()
	db, broker := testdb.New(t), startBroker(t, &natsd.Options{})
	for complaint, flags := range map[string][]string{
		"--nats-url must be like":            {"--nats-url", "nats://user:" + hush + "%zz@" + broker.address()},
		"--nats-credentials must name":       {"--nats-url", broker.url(), "--nats-credentials", hush},
		"--deployment has no effect without": {"--deployment", "shop"},
	} {
		result := e2e.Run(t, append([]string{"serve", "--database-url", db.URL, "--listen", "127.0.0.1:0"}, flags...)...)
		if result.ExitCode == 0 || !strings.Contains(result.Stderr, complaint) || strings.Contains(result.Stdout+result.Stderr, hush) {
			t.Errorf("want %q and no secret, got exit code %d and:\n%s", complaint, result.ExitCode, result.Stderr)
		}
	}
}
