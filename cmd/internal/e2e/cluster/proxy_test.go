package cluster_test

import (
	"net"
	"sync"
	"testing"
	"time"
)

// proxy is the network between two processes on loopback.
type proxy struct {
	listener net.Listener
	target   string
	latency  time.Duration
	pumps    sync.WaitGroup

	mu     sync.Mutex
	conns  []net.Conn
	broken bool
}

func startProxy(t *testing.T, target string, latency time.Duration) *proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &proxy{listener: listener, target: target, latency: latency}
	var accepting sync.WaitGroup
	accepting.Go(p.accept)
	t.Cleanup(func() {
		_ = listener.Close()
		accepting.Wait()
		p.heal()
		p.pumps.Wait()
	})
	return p
}

func (p *proxy) url() string { return "nats://" + p.listener.Addr().String() }

// cut makes all bytes vanish, with no reset to tell either side.
func (p *proxy) cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.broken = true
}

// heal resets the connections so far, and lets new ones work.
func (p *proxy) heal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		_ = conn.Close()
	}
	p.conns, p.broken = nil, false
}

func (p *proxy) works() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return !p.broken
}

func (p *proxy) accept() {
	for {
		near, err := p.listener.Accept()
		if err != nil {
			return
		}
		far, err := net.Dial("tcp", p.target)
		if err != nil {
			_ = near.Close()
			continue
		}
		p.mu.Lock()
		p.conns = append(p.conns, near, far)
		p.mu.Unlock()
		p.pumps.Go(func() { p.pump(near, far) })
		p.pumps.Go(func() { p.pump(far, near) })
	}
}

func (p *proxy) pump(from, to net.Conn) {
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		<-time.After(p.latency)
		works := p.works()
		if works && err == nil {
			_, err = to.Write(buffer[:n])
		}
		if err != nil {
			if works {
				_ = to.Close()
			}
			return
		}
	}
}
