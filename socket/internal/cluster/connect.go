package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

// Config says how to reach NATS, and whom to meet there.
type Config struct {
	// URL is one or more servers, joined by commas. It may hold a password or a
	// token, so it never goes into an error or the log.
	URL string
	// Credentials, CA, Cert and Key are files, and optional.
	Credentials, CA, Cert, Key string
	// Deployment returns the name that the nodes of one server share. The relay
	// follows when it changes.
	Deployment func() string
	// MaxBytes is the size of the largest broadcast or presence payload.
	MaxBytes int
}

var deploymentName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// checkURL also refuses what would make part of a password pass for a host name,
// which errors do show.
func checkURL(list string) error {
	for server := range strings.SplitSeq(list, ",") {
		if server = strings.TrimSpace(server); !strings.Contains(server, "://") && !strings.Contains(list, "@") {
			server = "nats://" + server
		}
		u, err := url.Parse(server)
		if err != nil || !slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme) || u.Hostname() == "" ||
			strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
			return errors.New("--nats-url must be like nats://host:4222 or tls://user:password@host:4222, several joined by commas; percent-encode a password's punctuation")
		}
	}
	return nil
}

// security returns the options for credentials and TLS, having read their files once.
func (c *Config) security() (options []nats.Option, err error) {
	add := func(option nats.Option, complaint string) {
		if cause := option(new(nats.Options)); cause != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", complaint, cause))
		}
		options = append(options, option)
	}
	if c.CA != "" {
		add(nats.RootCAs(c.CA), "--nats-ca must name a PEM file of certificates")
	}
	if c.Cert != "" || c.Key != "" {
		add(nats.ClientCert(c.Cert, c.Key), "--nats-cert and --nats-key must name a PEM certificate and its key")
	}
	if c.Credentials == "" {
		return options, err
	}
	// These errors leave out the flag's value, in case it is the secret and not its file.
	const complaint = "--nats-credentials must name a readable .creds file, or a file with a user's NKey seed"
	if content, _ := os.ReadFile(c.Credentials); bytes.Contains(content, []byte("NATS USER JWT")) {
		add(nats.UserCredentials(c.Credentials), complaint)
	} else if option, cause := nats.NkeyOptionFromSeed(c.Credentials); cause == nil {
		add(option, complaint)
	} else {
		err = errors.Join(err, errors.New(complaint))
	}
	return options, err
}

func (r *Relay) natsOptions() ([]nats.Option, error) {
	options, err := r.config.security()
	if !deploymentName.MatchString(r.config.Deployment()) {
		err = errors.Join(err, errors.New("--deployment must be up to 64 letters, digits, - and _"))
	}
	connected := func(*nats.Conn) { r.later((*sender).greet) }
	return append(options,
		nats.Name("pgrealtime "+r.id.String()), nats.NoEcho(), nats.NoCallbacksAfterClientClose(),
		nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.Timeout(maxWait), nats.ReconnectWait(250*time.Millisecond),
		nats.PingInterval(maxWait), nats.MaxPingsOutstanding(2),
		nats.FlusherTimeout(2*maxWait), nats.ReconnectOnFlusherError(),
		// What is held back for a reconnect would reach only the nodes that are back sooner.
		nats.ReconnectBufSize(-1),
		nats.ConnectHandler(connected), nats.ReconnectHandler(connected),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			r.metrics.lose(lossUnconfirmed, r.outbox.writeOff())
			r.markDown(err)
		}),
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) { r.cannotConnect(err) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { r.noteError(err) }),
	), errors.Join(checkURL(r.config.URL), err)
}

const consequence = "client broadcasts and presence do not cross between nodes until it is back"

func (r *Relay) markUp(server, deployment string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.up.Swap(true) {
		r.metrics.up.Set(1)
		r.log.Info("connected to NATS", "server", server, "deployment", deployment, "node", r.id.String())
	}
	r.compareAll()
}

func (r *Relay) markDown(cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.up.Swap(false) {
		r.metrics.up.Set(0)
		r.metrics.outages.Inc()
		r.log.Warn("NATS is down; "+consequence, "error", cause)
	}
}

func (r *Relay) cannotConnect(err error) {
	fix := "check --nats-url, and for TLS --nats-ca, --nats-cert and --nats-key"
	if errors.Is(err, nats.ErrAuthorization) || errors.Is(err, nats.ErrAuthExpired) || errors.Is(err, nats.ErrAuthRevoked) {
		fix = "check the user and password or the token in --nats-url, or --nats-credentials"
	}
	r.metrics.warn("cannot connect to NATS; "+consequence+"; "+fix, "error", err)
	r.settle()
}

func (r *Relay) noteError(err error) {
	switch {
	case errors.Is(err, nats.ErrSlowConsumer):
		r.overflowed.Store(true)
	case errors.Is(err, nats.ErrPermissionViolation):
		r.metrics.warn("NATS refuses a subject, so messages do not cross; let this user publish and subscribe to pgrealtime."+r.config.Deployment()+".>", "error", err)
	default:
		r.metrics.warn("NATS reports an error", "error", err)
	}
}
