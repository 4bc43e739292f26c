package load

import (
	"bufio"
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// conn is a WebSocket on a blocking descriptor that Go's poller does not watch:
// that poller would add a wake-up and an empty read to every delivery.
type conn struct {
	fd      int
	frames  splitter
	writing sync.Mutex
}

func dial(ctx context.Context, url string) (*conn, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	var dialer net.Dialer
	socket, err := dialer.DialContext(ctx, "tcp", request.URL.Host)
	if err != nil {
		return nil, err
	}
	defer func() { _ = socket.Close() }()
	if err := upgrade(socket, request); err != nil {
		return nil, err
	}
	return detach(socket.(*net.TCPConn))
}

// upgrade may read past the response without loss, because neither server
// speaks before its client does.
func upgrade(socket net.Conn, request *http.Request) error {
	request.Header = http.Header{
		"Connection":            {"Upgrade"},
		"Upgrade":               {"websocket"},
		"Sec-Websocket-Version": {"13"},
		"Sec-Websocket-Key":     {base64.StdEncoding.EncodeToString([]byte(rand.Text()[:16]))},
	}
	if err := errors.Join(socket.SetDeadline(time.Now().Add(Patience)), request.Write(socket)); err != nil {
		return err
	}
	response, err := http.ReadResponse(bufio.NewReader(socket), request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusSwitchingProtocols {
		body, _ := io.ReadAll(io.LimitReader(response.Body, 512))
		return fmt.Errorf("the server refused the WebSocket: %s %s", response.Status, body)
	}
	return nil
}

func detach(socket *net.TCPConn) (*conn, error) {
	// Closing with a reset keeps a run's many ports out of TIME_WAIT.
	if err := socket.SetLinger(0); err != nil {
		return nil, err
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	c := &conn{}
	var dupErr error
	err = raw.Control(func(fd uintptr) { c.fd, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(err, dupErr); err != nil {
		return nil, err
	}
	timeout := unix.NsecToTimeval(int64(Patience))
	err = errors.Join(
		unix.SetNonblock(c.fd, false),
		unix.SetsockoptTimeval(c.fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &timeout),
	)
	if err != nil {
		return nil, errors.Join(err, unix.Close(c.fd))
	}
	return c, nil
}

func (c *conn) write(frames []byte) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	for len(frames) > 0 {
		n, err := unix.Write(c.fd, frames)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return fmt.Errorf("write to the server: %w", err)
		}
		frames = frames[n:]
	}
	return nil
}
