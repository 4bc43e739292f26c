package main

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"time"

	"github.com/centrifugal/centrifuge"
	nats "github.com/nats-io/nats-server/v2/server"
)

// peerCommand makes this program a peer: bench peer NAME ADDRESS.
const peerCommand = "peer"

const (
	stockCentrifuge = "centrifuge"
	tunedCentrifuge = "centrifuge-tuned"
	natsPeer        = "nats"
)

func servePeer(ctx context.Context, name, address string) error {
	switch name {
	case stockCentrifuge, tunedCentrifuge:
		return serveCentrifuge(ctx, address, name == tunedCentrifuge)
	case natsPeer:
		return serveNATS(ctx, address)
	}
	return fmt.Errorf("unknown peer %q", name)
}

// serveCentrifuge lets anyone subscribe and publish, with the memory broker and
// no history, presence or compression. Tuned, it has each documented option
// that saves CPU or memory without delaying messages.
func serveCentrifuge(ctx context.Context, address string, tuned bool) error {
	// The default of 1 s drops subscribers when the generator is starved of CPU.
	websocket := centrifuge.WebsocketConfig{WriteTimeout: 10 * time.Second}
	var messagesInFrame int
	if tuned {
		websocket.ReadBufferSize = 512
		websocket.UseWriteBufferPool = true
		websocket.ProcessCommandsOffReadLoop = true
		messagesInFrame = -1
	}
	node, err := centrifuge.New(centrifuge.Config{})
	if err != nil {
		return err
	}
	node.OnConnecting(func(context.Context, centrifuge.ConnectEvent) (centrifuge.ConnectReply, error) {
		return centrifuge.ConnectReply{Credentials: &centrifuge.Credentials{}, MaxMessagesInFrame: messagesInFrame}, nil
	})
	subscribe := func(_ centrifuge.SubscribeEvent, reply centrifuge.SubscribeCallback) {
		reply(centrifuge.SubscribeReply{}, nil)
	}
	// Publishing here keeps the sender's details out of every delivery.
	publish := func(e centrifuge.PublishEvent, reply centrifuge.PublishCallback) {
		result, err := node.Publish(e.Channel, e.Data)
		reply(centrifuge.PublishReply{Result: &result}, err)
	}
	node.OnConnect(func(client *centrifuge.Client) {
		client.OnSubscribe(subscribe)
		client.OnPublish(publish)
	})
	if err := node.Run(); err != nil {
		return err
	}
	server := &http.Server{Addr: address, Handler: centrifuge.NewWebsocketHandler(node, websocket), ReadHeaderTimeout: time.Minute}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	return server.ListenAndServe()
}

func serveNATS(ctx context.Context, address string) error {
	at, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	server, err := nats.NewServer(&nats.Options{Host: at.Addr().String(), Port: int(at.Port()), NoSigs: true})
	if err != nil {
		return err
	}
	server.Start()
	<-ctx.Done()
	server.Shutdown()
	return nil
}
