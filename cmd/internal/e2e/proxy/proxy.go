// Package proxy is a TCP proxy on loopback with which tests break a network.
package proxy

import (
	"net"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Proxy passes connections on to a target until its test ends.
type Proxy struct {
	listener net.Listener
	pumps    sync.WaitGroup
	delay    atomic.Int64

	mu     sync.Mutex
	target string
	cut    bool
	silent bool
	links  map[*link]struct{}
}

type link struct {
	client, server net.Conn
	silent         atomic.Bool
}

func (l *link) close() {
	_ = l.client.Close()
	_ = l.server.Close()
}

// Start listens on a free port. The target is a host and port.
func Start(t testing.TB, target string) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{listener: listener, target: target, links: map[*link]struct{}{}}
	p.pumps.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			p.connect(client)
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		p.Cut()
		p.pumps.Wait()
	})
	return p
}

// Host returns the host and port of a URL.
func Host(address string) string {
	parsed, _ := url.Parse(address)
	return parsed.Host
}

// URL returns the address with the proxy in place of its host.
func (p *Proxy) URL(address string) string {
	parsed, _ := url.Parse(address)
	parsed.Host = p.listener.Addr().String()
	return parsed.String()
}

// Aim sends later connections to another target.
func (p *Proxy) Aim(target string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = target
}

// Delay holds back whatever is sent from now on.
func (p *Proxy) Delay(d time.Duration) { p.delay.Store(int64(d)) }

// Cut closes every connection, and each new one until Mend.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut = true
	for l := range p.links {
		l.close()
	}
	clear(p.links)
}

// Silence makes every connection, and each new one until Mend, lose all that is sent on it for
// good. Neither end learns that the other has closed.
func (p *Proxy) Silence() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.silent = true
	for l := range p.links {
		l.silent.Store(true)
	}
}

// Mend lets new connections work again.
func (p *Proxy) Mend() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut, p.silent = false, false
}

func (p *Proxy) connect(client net.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cut {
		_ = client.Close()
		return
	}
	server, err := net.Dial("tcp", p.target)
	if err != nil {
		_ = client.Close()
		return
	}
	l := &link{client: client, server: server}
	l.silent.Store(p.silent)
	p.links[l] = struct{}{}
	p.pumps.Go(func() { p.pump(l, client, server) })
	p.pumps.Go(func() { p.pump(l, server, client) })
}

func (p *Proxy) pump(l *link, from, to net.Conn) {
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		time.Sleep(time.Duration(p.delay.Load()))
		if err == nil && !l.silent.Load() {
			_, err = to.Write(buffer[:n])
		}
		if err != nil {
			break
		}
	}
	if !l.silent.Load() {
		l.close()
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.links, l)
	}
}
