// Package conn is WebSocket connections without a protocol on top: accepting,
// reading, bounded queues, batched writes, and closing with a reason. Sending
// never waits on a socket.
package conn

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lxzan/gws"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// The close codes that this server uses. It never uses 1000, after which some
// clients do not reconnect.
const (
	codeGoingAway = 1001
	codeProtocol  = 1002
	codePolicy    = 1008
	codeTooLarge  = 1009
	codeInternal  = 1011
	codeTryAgain  = 1013
)

const (
	readBufferBytes = 512
	// envelopeBytes is allowed beyond MaxMessageBytes, so that a message just
	// over the limit is read and gets a reply, and not a closed connection.
	envelopeBytes = 128 << 10
)

// Config holds the limits of connections.
type Config struct {
	MaxConnections    int
	MaxMessageBytes   int
	MaxQueuedBytes    int
	MessagesPerSecond int
	IdleTimeout       time.Duration
	StallTimeout      time.Duration
}

// Handler is the protocol of one connection.
type Handler interface {
	// Message is called for one message after another. data is valid only
	// during the call.
	Message(binary bool, data []byte)
	// Closed is called once, possibly while Message runs.
	Closed()
}

// Group is all the connections of a node.
type Group struct {
	config  Config
	log     *slog.Logger
	started time.Time
	closes  *prometheus.CounterVec

	queued     atomic.Int64 // the bytes of the distinct frames in all queues
	flusher    flusher
	shedding   sync.Mutex
	lastShed   time.Duration // guarded by shedding
	goroutines sync.WaitGroup

	mu        sync.Mutex
	upgraders map[string]*gws.Upgrader // by subprotocol
	conns     map[*Conn]struct{}       // until the socket is closed
	open      int                      // of those, the ones that are not closing
	admitted  int                      // the same plus the handshakes in progress
	stopping  bool
}

// NewGroup returns an empty group. Call Run.
func NewGroup(config Config, log *slog.Logger, metrics prometheus.Registerer) *Group {
	g := &Group{config: config, log: log, started: time.Now(), upgraders: map[string]*gws.Upgrader{}, conns: map[*Conn]struct{}{}}
	auto := promauto.With(metrics)
	auto.NewGaugeFunc(prometheus.GaugeOpts{Name: "pgrealtime_connections", Help: "Open WebSocket connections."}, func() float64 {
		g.mu.Lock()
		defer g.mu.Unlock()
		return float64(g.open)
	})
	auto.NewGaugeFunc(prometheus.GaugeOpts{Name: "pgrealtime_queued_bytes", Help: "Memory held by frames that wait for a socket."},
		func() float64 { return float64(g.queued.Load()) })
	g.closes = auto.NewCounterVec(prometheus.CounterOpts{
		Name: "pgrealtime_disconnects_total", Help: "Connections that the server closed, by reason.",
	}, []string{"reason"})
	return g
}

// Rejection is why Accept did not take a request, which it has not answered.
type Rejection struct {
	Status  int
	Message string
}

// Accept upgrades the request and returns; open supplies the connection's
// handler. If the client offers the subprotocol, it is echoed.
func (g *Group) Accept(w http.ResponseWriter, r *http.Request, subprotocol string, open func(*Conn) Handler) *Rejection {
	if r.Header.Get("Sec-WebSocket-Key") == "" {
		return &Rejection{http.StatusBadRequest, "this address takes WebSocket connections only; a proxy in between must pass on the Upgrade header"}
	}
	if r.Header.Get("Sec-WebSocket-Protocol") != subprotocol {
		subprotocol = ""
	}
	upgrader, rejection := g.admit(subprotocol)
	if rejection != nil {
		return rejection
	}
	socket, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		g.unadmit()
		return &Rejection{http.StatusBadRequest, "WebSocket connections need HTTP/1.1"}
	}
	c := newConn(g, socket)
	var source io.Reader = socket
	if early, _ := buffered.Peek(buffered.Reader.Buffered()); len(early) > 0 {
		source = io.MultiReader(bytes.NewReader(bytes.Clone(early)), socket)
	}
	ws, err := upgrader.UpgradeFromConn(&c.wire, bufio.NewReaderSize(source, readBufferBytes), r)
	if err != nil { // gws has answered and closed the socket
		g.unadmit()
		return nil
	}
	c.wire.upgraded = true
	c.handler = open(c)

	g.mu.Lock()
	g.conns[c] = struct{}{}
	g.open++
	stopping := g.stopping
	g.goroutines.Add(1)
	g.mu.Unlock()
	go c.read(ws) // a new goroutine has a smaller stack than this one, and holds no request
	if stopping {
		c.shutDown()
	}
	return nil
}

func (g *Group) admit(subprotocol string) (*gws.Upgrader, *Rejection) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.stopping {
		return nil, &Rejection{http.StatusServiceUnavailable, "the server is shutting down; connect again"}
	}
	if g.admitted >= g.config.MaxConnections {
		return nil, &Rejection{http.StatusTooManyRequests, fmt.Sprintf("too many connections: this node takes %d (--max-connections)", g.config.MaxConnections)}
	}
	g.admitted++
	if g.upgraders[subprotocol] == nil {
		options := &gws.ServerOption{
			ReadMaxPayloadSize: g.config.MaxMessageBytes + envelopeBytes,
			NewSession:         func() gws.SessionStorage { return nil },
			ParallelGolimit:    1,
		}
		if subprotocol != "" {
			options.SubProtocols = []string{subprotocol}
		}
		g.upgraders[subprotocol] = gws.NewUpgrader(events{}, options)
	}
	return g.upgraders[subprotocol], nil
}

func (g *Group) unadmit() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.admitted--
}

func (g *Group) all() []*Conn {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Keys(g.conns))
}

// clock is a monotonic time that fits an atomic.
func (g *Group) clock() time.Duration { return time.Since(g.started) }

// Run pings quiet connections and closes dead ones until ctx ends.
func (g *Group) Run(ctx context.Context) {
	idle := g.config.IdleTimeout
	ticker := time.NewTicker(max(idle/12, 10*time.Millisecond))
	defer ticker.Stop()
	ping := frame(gws.OpcodePing, Buffer(0))
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for _, c := range g.all() {
			now := g.clock()
			switch silence := now - time.Duration(c.heard.Load()); {
			case silence >= idle:
				c.kick("idle", codeGoingAway, fmt.Sprintf("idle: no message or pong for %s (--idle-timeout)", idle))
			case silence >= idle/2 && now-c.pinged >= idle/5:
				c.pinged = now
				c.SendFirst(ping)
			}
			c.trim()
		}
	}
}

// Shutdown tells every client to reconnect, after what is queued for it. When
// ctx ends it stops waiting for them.
func (g *Group) Shutdown(ctx context.Context) {
	g.mu.Lock()
	g.stopping = true
	g.mu.Unlock()
	for _, c := range g.all() {
		c.shutDown()
	}
	defer context.AfterFunc(ctx, func() {
		for _, c := range g.all() {
			c.abort()
		}
	})()
	g.goroutines.Wait()
}

// shed closes connections whose sockets are full, the longest stuck first, if
// the node is over its limit. The other queues are about to be written.
func (g *Group) shed() {
	limit := int64(g.config.MaxQueuedBytes)
	if g.queued.Load() <= limit || !g.shedding.TryLock() {
		return
	}
	defer g.shedding.Unlock()
	// A closed socket's writer takes a moment to let go of its frame.
	const pause = 5 * time.Millisecond
	if g.clock()-g.lastShed < pause {
		return
	}
	type laggard struct {
		conn  *Conn
		stuck int64
	}
	var laggards []laggard
	for _, c := range g.all() {
		if stuck := c.stuck.Load(); stuck != 0 {
			laggards = append(laggards, laggard{c, stuck})
		}
	}
	slices.SortFunc(laggards, func(a, b laggard) int { return cmp.Compare(a.stuck, b.stuck) })
	var freed int64
	for _, l := range laggards {
		if g.queued.Load()-freed <= limit*7/8 {
			break
		}
		l.conn.kick("backlog", codePolicy, "slow client: it is among the furthest behind, and the server is at --max-queued-bytes")
		if size := l.conn.unfinished.Load(); size > 0 { // its close frame could only follow that frame
			freed += size
			l.conn.abort()
		}
	}
	g.lastShed = g.clock()
}
