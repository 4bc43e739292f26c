package main

import (
	"context"
	"net"
	"os"
	"strings"
)

// service is a running server: what it speaks, and each node's WebSocket URL.
type service struct {
	dialect dialect
	urls    []string
}

// deployment starts a service that lasts until the trial ends.
type deployment func(context.Context, *trial) (service, error)

func oneNode(ctx context.Context, t *trial) (service, error) {
	url, err := t.startNode(ctx)
	return service{phoenix, []string{url}}, err
}

func twoNodes(ctx context.Context, t *trial) (service, error) {
	nats, err := t.startPeer(ctx, natsPeer)
	if err != nil {
		return service{}, err
	}
	s := service{dialect: phoenix}
	for range 2 {
		url, err := t.startNode(ctx, "--nats-url", "nats://"+nats)
		if err != nil {
			return service{}, err
		}
		s.urls = append(s.urls, url)
	}
	return s, nil
}

func centrifugeNode(peer string) deployment {
	return func(ctx context.Context, t *trial) (service, error) {
		address, err := t.startPeer(ctx, peer)
		// The parameter asks for WebSocket pings, which pgrealtime uses too.
		return service{centrifugeJSON, []string{"http://" + address + "/?cf_ws_frame_ping_pong=true"}}, err
	}
}

// startNode runs pgrealtime on the trial's database and returns its WebSocket URL.
func (t *trial) startNode(ctx context.Context, flags ...string) (string, error) {
	database, err := t.database(ctx)
	if err != nil {
		return "", err
	}
	address, err := freeAddress()
	if err != nil {
		return "", err
	}
	args := append([]string{"serve", "--listen", address}, flags...)
	if t.profiled && t.profilerURL == "" {
		metrics, err := freeAddress()
		if err != nil {
			return "", err
		}
		args = append(args, "--metrics-listen", metrics)
		t.profilerURL = "http://" + metrics + "/debug/pprof/"
	}
	ready := func(ctx context.Context) error {
		_, err := fetch(ctx, "http://"+address+"/readyz")
		return err
	}
	env := []string{"DATABASE_URL=" + database, "JWT_SECRET=" + t.secret}
	if err := t.spawn(ctx, ready, env, t.binary, append(args, strings.Fields(t.serverFlags)...)...); err != nil {
		return "", err
	}
	key, err := t.sign(claims{"role": "anon"})
	return "http://" + address + "/realtime/v1/websocket?vsn=2.0.0&apikey=" + key, err
}

// startPeer runs this program again as the named peer and returns its address.
func (t *trial) startPeer(ctx context.Context, peer string) (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	address, err := freeAddress()
	if err != nil {
		return "", err
	}
	ready := func(ctx context.Context) error {
		var dialer net.Dialer
		conn, err := dialer.DialContext(ctx, "tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	}
	return address, t.spawn(ctx, ready, nil, self, peerCommand, peer, address)
}
