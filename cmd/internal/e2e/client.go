package e2e

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/lxzan/gws"
)

// Options shape a connection. The zero value is protocol 2.0.0 with an anon key.
type Options struct {
	Version string // V1 or V2.
	Key     string // The apikey.
	// URL replaces the whole address, query included. Version then only tells how to read frames.
	URL    string
	Header http.Header
	TLS    *tls.Config
}

// Client is a raw Phoenix client. It sends no heartbeat by itself, answers pings, and keeps every
// frame until a call takes it. It is closed when its test ends.
type Client struct {
	t       testing.TB
	version string
	conn    *gws.Conn
	refs    atomic.Int64
	inbox   inbox
}

// Connect opens a WebSocket to the server.
func (s *Server) Connect(t testing.TB, options Options) *Client {
	t.Helper()
	c, err := s.Dial(t, options)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// Dial is Connect for a connection that may fail. Any goroutine may call it.
func (s *Server) Dial(t testing.TB, options Options) (*Client, error) {
	c := &Client{t: t, version: cmp.Or(options.Version, V2)}
	c.inbox.version, c.inbox.changed, c.inbox.closed = c.version, make(chan struct{}), make(chan struct{})
	query := url.Values{"vsn": {c.version}, "apikey": {cmp.Or(options.Key, Token("anon", ""))}}
	scheme := "ws://"
	if options.TLS != nil {
		scheme = "wss://"
	}
	conn, response, err := gws.NewClient(&c.inbox, &gws.ClientOption{
		Addr:                cmp.Or(options.URL, scheme+s.Addr+"/realtime/v1/websocket?"+query.Encode()),
		RequestHeader:       options.Header,
		TlsConfig:           options.TLS,
		HandshakeTimeout:    Timeout,
		ReadMaxPayloadSize:  256 << 20,
		WriteMaxPayloadSize: 256 << 20,
	})
	if response != nil {
		_ = response.Body.Close()
		if err != nil {
			return nil, fmt.Errorf("connect: %s: %w", response.Status, err)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("connect: %w", err)
	}
	c.conn = conn
	go conn.ReadLoop()
	t.Cleanup(c.Close)
	return c, nil
}

// Close cuts the connection with no closing handshake. Frames that have arrived can still be taken.
func (c *Client) Close() {
	_ = c.conn.NetConn().Close()
	c.Resume()
	<-c.inbox.closed
}

// NetConn returns the socket, for writing bytes that are no proper WebSocket frame.
func (c *Client) NetConn() net.Conn { return c.conn.NetConn() }

// Pause makes the client stop reading, and so stop answering pings, from the next frame on.
func (c *Client) Pause() {
	gate := make(chan struct{})
	c.inbox.gate.CompareAndSwap(nil, &gate)
}

// Resume undoes Pause.
func (c *Client) Resume() {
	if gate := c.inbox.gate.Swap(nil); gate != nil {
		close(*gate)
	}
}

// Pings returns how many pings the client has answered.
func (c *Client) Pings() int { return int(c.inbox.pings.Load()) }

// WriteText sends a text frame as it is. Like every write it reports no failure: a connection
// that has ended shows in the next wait.
func (c *Client) WriteText(text string) { _ = c.conn.WriteString(text) }

// WriteBinary sends a binary frame as it is.
func (c *Client) WriteBinary(data []byte) { _ = c.conn.WriteMessage(gws.OpcodeBinary, data) }

// Push sends a message that belongs to no join, and returns its ref. A nil payload is {}.
func (c *Client) Push(topic, event string, payload any) string {
	ref := c.nextRef()
	c.WriteText(string(encodeText(c.version, "", ref, topic, event, payload)))
	return ref
}

func (c *Client) nextRef() string { return strconv.FormatInt(c.refs.Add(1), 10) }

// Reply waits for the reply to a ref.
func (c *Client) Reply(ref string) Frame {
	c.t.Helper()
	quoted := strconv.Quote(ref)
	return c.Wait("the reply to ref "+ref, func(f Frame) bool { return f.Event == "phx_reply" && f.Ref == quoted })
}

// Heartbeat makes a round trip, which shows that the connection lives.
func (c *Client) Heartbeat() {
	c.t.Helper()
	c.Reply(c.Push("phoenix", "heartbeat", nil)).OK(c.t)
}

// Wait takes the oldest frame that matches, waiting for one if need be, and leaves the others.
// What names the frame in the failure.
func (c *Client) Wait(what string, match func(Frame) bool) Frame {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	frame, err := c.Receive(ctx, match)
	if err != nil {
		var others strings.Builder
		pending := c.Pending()
		for _, other := range pending[:min(len(pending), 10)] {
			fmt.Fprintf(&others, "\n  %s", other)
		}
		c.t.Fatalf("waiting for %s: %v; %d other frames came%s", what, err, len(pending), &others)
	}
	return frame
}

// Receive is Wait for any goroutine; a nil match takes any frame. It fails once ctx ends, or once
// the connection has ended and no frame that is left matches.
func (c *Client) Receive(ctx context.Context, match func(Frame) bool) (Frame, error) {
	in := &c.inbox
	for {
		in.mu.Lock()
		for i, frame := range in.frames {
			if match == nil || match(frame) {
				copy(in.frames[1:], in.frames[:i])
				in.frames = in.frames[1:]
				in.mu.Unlock()
				return frame, nil
			}
		}
		changed, err := in.changed, in.err
		in.mu.Unlock()
		if err != nil {
			return Frame{}, fmt.Errorf("the connection ended: %w", err)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return Frame{}, ctx.Err()
		}
	}
}

// Pending returns the frames that have arrived and that nothing has taken, oldest first.
func (c *Client) Pending() []Frame {
	c.inbox.mu.Lock()
	defer c.inbox.mu.Unlock()
	return append([]Frame(nil), c.inbox.frames...)
}

// WaitClosed waits for the connection to end, and returns the code and reason of the server's
// close frame. The code is zero if there was none.
func (c *Client) WaitClosed() (code int, reason string) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	_, err := c.Receive(ctx, func(Frame) bool { return false })
	if ctx.Err() != nil {
		c.t.Fatalf("the connection is still open after %s", Timeout)
	}
	if closed, ok := errors.AsType[*gws.CloseError](err); ok {
		return int(closed.Code), string(closed.Reason)
	}
	return 0, ""
}

// inbox is the gws handler that collects a connection's frames.
type inbox struct {
	gws.BuiltinEventHandler
	version string
	pings   atomic.Int64
	gate    atomic.Pointer[chan struct{}] // Set while paused.
	closed  chan struct{}

	mu      sync.Mutex
	frames  []Frame
	err     error         // The first cause of the connection's end.
	changed chan struct{} // Closed and replaced whenever frames or err change.
}

func (in *inbox) waitWhilePaused() {
	if gate := in.gate.Load(); gate != nil {
		<-*gate
	}
}

func (in *inbox) OnPing(conn *gws.Conn, payload []byte) {
	in.waitWhilePaused()
	_ = conn.WritePong(payload)
	in.pings.Add(1)
}

func (in *inbox) OnMessage(conn *gws.Conn, message *gws.Message) {
	in.waitWhilePaused()
	decode := decodeText
	if message.Opcode == gws.OpcodeBinary {
		decode = decodeBinary
	}
	frame, err := decode(in.version, bytes.Clone(message.Bytes()))
	_ = message.Close()
	in.record(frame, err)
	if err != nil {
		_ = conn.NetConn().Close()
	}
}

func (in *inbox) OnClose(_ *gws.Conn, err error) {
	in.record(Frame{}, err)
	close(in.closed)
}

func (in *inbox) record(frame Frame, err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if err == nil {
		in.frames = append(in.frames, frame)
	} else if in.err == nil {
		in.err = err
	}
	close(in.changed)
	in.changed = make(chan struct{})
}
