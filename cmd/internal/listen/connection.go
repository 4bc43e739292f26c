package listen

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/lxzan/gws"
)

const (
	handshakeTimeout  = 10 * time.Second
	heartbeatInterval = 15 * time.Second
	// silenceLimit lets one heartbeat's reply go missing before the server counts as gone.
	silenceLimit  = 2*heartbeatInterval + 5*time.Second
	maxFrameBytes = 256 << 20

	heartbeat = `[null,"heartbeat","phoenix","heartbeat",{}]`
)

// connection feeds the frames of one WebSocket to a subscription.
type connection struct {
	gws.BuiltinEventHandler
	subscription *subscription
	err          error // why it ended; belongs to the read loop until that returns
}

// connect joins on a new connection, and returns why that connection ended.
func (s *subscription) connect(ctx context.Context) error {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()

	c := &connection{subscription: s}
	socket, err := c.dial(ctx)
	if err != nil {
		return err
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		socket.ReadLoop()
	}()
	ticker := time.NewTicker(heartbeatInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			_ = socket.WriteString(heartbeat) // A failed write ends the read loop.
		case <-ended:
			return c.err
		}
	}
}

func (c *connection) dial(ctx context.Context) (*gws.Conn, error) {
	server := c.subscription.Server
	endpoint := server.JoinPath("realtime/v1/websocket")
	endpoint.Scheme = strings.Replace(endpoint.Scheme, "http", "ws", 1)
	endpoint.RawQuery = "vsn=2.0.0"

	socket, response, err := gws.NewClient(c, &gws.ClientOption{
		Addr:               endpoint.String(),
		RequestHeader:      http.Header{"X-Api-Key": {c.subscription.Token}},
		HandshakeTimeout:   handshakeTimeout,
		ReadMaxPayloadSize: maxFrameBytes,
		NewDialer:          func() (gws.Dialer, error) { return dialer{ctx}, nil },
	})
	if response == nil {
		return nil, fmt.Errorf("cannot reach %s: %w; start `pgrealtime dev` or `pgrealtime serve`, or name the server with --url", server, err)
	}
	defer func() { _ = response.Body.Close() }()
	if err == nil {
		return socket, nil
	}

	refusal := struct {
		Error string `json:"error"`
	}{Error: "check that --url names a pgrealtime server"}
	_ = json.NewDecoder(io.LimitReader(response.Body, 1<<16)).Decode(&refusal)
	err = fmt.Errorf("%s refused the connection (%s): %s", server, response.Status, refusal.Error)
	if response.StatusCode == http.StatusUnauthorized {
		return nil, finalError{err}
	}
	return nil, err
}

// dialer makes connections that close when ctx ends. gws itself takes no context.
type dialer struct{ ctx context.Context }

func (d dialer) Dial(network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: handshakeTimeout}).DialContext(d.ctx, network, address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(d.ctx, func() { _ = conn.Close() })
	return conn, nil
}

func (c *connection) OnOpen(socket *gws.Conn) {
	join, err := c.subscription.joinFrame()
	if err == nil {
		err = socket.WriteMessage(gws.OpcodeText, join)
	}
	c.proceed(socket, err)
}

func (c *connection) OnPing(socket *gws.Conn, payload []byte) {
	_ = socket.WritePong(payload) // A failed write ends the read loop.
}

func (c *connection) OnMessage(socket *gws.Conn, message *gws.Message) {
	defer func() { _ = message.Close() }()
	switch {
	case c.err != nil: // Frames that were already buffered must not move the cursor past a fault.
	case message.Opcode == gws.OpcodeBinary:
		c.proceed(socket, c.subscription.receiveBinary(message.Bytes()))
	default:
		c.proceed(socket, c.subscription.receiveText(message.Bytes()))
	}
}

func (c *connection) OnClose(_ *gws.Conn, err error) {
	var closed *gws.CloseError
	switch {
	case c.err != nil:
	case errors.As(err, &closed):
		c.err = fmt.Errorf("the server closed the connection (%d %s)", closed.Code, closed.Reason)
	default:
		c.err = fmt.Errorf("the connection was lost (%w)", err)
	}
}

// proceed waits for the next frame, or ends the connection if err is not nil.
func (c *connection) proceed(socket *gws.Conn, err error) {
	if c.err = err; err != nil {
		_ = socket.NetConn().Close()
		return
	}
	_ = socket.SetDeadline(time.Now().Add(silenceLimit))
}
