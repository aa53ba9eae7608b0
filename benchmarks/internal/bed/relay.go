package bed

import (
	"errors"
	"io"
	"net"
	"net/url"
	"strconv"
	"sync"

	amqp "github.com/rabbitmq/amqp091-go"
)

// Relay is a loopback port that leads to the broker, so that an outage can be
// staged without touching the broker itself.
type Relay struct {
	// URL is the broker's, by way of the relay.
	URL string

	listener net.Listener
	target   string
	copiers  sync.WaitGroup

	mu    sync.Mutex
	down  bool
	links map[net.Conn]bool
}

// NewRelay starts a relay, which must be closed.
func (b *Broker) NewRelay() (*Relay, error) {
	uri, errURI := amqp.ParseURI(b.URL)
	address, errURL := url.Parse(b.URL)
	if errURI != nil || errURL != nil {
		return nil, errors.New("the broker's URL cannot be read")
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	if query := address.Query(); uri.Scheme == "amqps" && uri.ServerName == "" {
		query.Set("server_name_indication", uri.Host)
		address.RawQuery = query.Encode()
	}
	address.Host = listener.Addr().String()
	r := &Relay{URL: address.String(), listener: listener, target: net.JoinHostPort(uri.Host, strconv.Itoa(uri.Port)), links: map[net.Conn]bool{}}
	r.copiers.Go(r.accept)
	return r, nil
}

func (r *Relay) accept() {
	for {
		client, err := r.listener.Accept()
		if err != nil {
			return
		}
		r.copiers.Go(func() {
			defer r.forget(client)
			if !r.admit(client) {
				return
			}
			server, err := net.Dial("tcp", r.target)
			if err != nil {
				return
			}
			r.copiers.Go(func() {
				_, _ = io.Copy(server, client)
				_ = server.Close()
			})
			_, _ = io.Copy(client, server)
		})
	}
}

func (r *Relay) admit(client net.Conn) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.links[client] = true
	return !r.down
}

func (r *Relay) forget(client net.Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.links, client)
	_ = client.Close()
}

// SetDown with true cuts every link and refuses new ones.
func (r *Relay) SetDown(down bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.down = down; down {
		for client := range r.links {
			_ = client.Close()
		}
	}
}

// Close ends the relay.
func (r *Relay) Close() {
	_ = r.listener.Close()
	r.SetDown(true)
	r.copiers.Wait()
}
