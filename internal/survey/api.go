package survey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// ErrNoAPI means that queues cannot be listed, since the management API cannot be read.
var ErrNoAPI = errors.New("the management API cannot be read")

// api reads the management API of every shard. An account with the tag management is enough.
type api struct {
	conn    millrace.Connection
	address *deadletter.Management // nil if there is none
}

// each calls read for all shards at once.
func (a api) each(ctx context.Context, read func(*management.Client) error) error {
	if a.address == nil {
		return fmt.Errorf("%w: its address is not known", ErrNoAPI)
	}
	names, conns := link.Split(a.conn)
	failures := make([]error, len(names))
	var running sync.WaitGroup
	for i, name := range names {
		running.Go(func() {
			client, err := management.Open(ctx, management.Config{Connection: conns[i], URL: cmp.Or(a.address.ShardURLs[name], a.address.URL), TLS: a.address.TLS})
			if err == nil {
				defer client.Close()
				err = read(client)
			}
			if management.HasStatus(err, http.StatusUnauthorized) {
				err = fmt.Errorf("%w: the account needs the right password, the tag management or monitoring, and access to the vhost", err)
			}
			if failures[i] = err; err != nil && name != "" {
				failures[i] = fmt.Errorf("shard %q: %w", name, err)
			}
		})
	}
	running.Wait()
	if err := errors.Join(failures...); err != nil {
		return fmt.Errorf("%w: %w", ErrNoAPI, err)
	}
	return nil
}

// listing is what the API has said of one shard.
type listing struct {
	queues                     []management.Queue
	exchanges                  []management.Exchange
	bindings                   []management.Binding
	policies, operatorPolicies []management.Policy
}

// list returns the listings of the shards that answered, also beside an error.
func (a api) list(ctx context.Context) (listings []listing, _ error) {
	var mu sync.Mutex
	err := a.each(ctx, func(c *management.Client) (err error) {
		var l listing
		if l.queues, _, err = c.Queues(ctx); err != nil {
			return fmt.Errorf("reading the queues: %w", err)
		}
		if l.exchanges, err = c.Exchanges(ctx); err != nil {
			return fmt.Errorf("reading the exchanges: %w", err)
		}
		if l.bindings, err = c.Bindings(ctx); err != nil {
			return fmt.Errorf("reading the bindings: %w", err)
		}
		if l.policies, err = c.Policies(ctx); err != nil {
			return fmt.Errorf("reading the policies: %w", err)
		}
		if l.operatorPolicies, err = c.OperatorPolicies(ctx); err != nil {
			return fmt.Errorf("reading the operator policies: %w", err)
		}
		mu.Lock()
		defer mu.Unlock()
		listings = append(listings, l)
		return nil
	})
	return listings, err
}

// totals are a queue's depths as the API has them, over all shards.
type totals struct{ all, ready, unacked int }

// totals is nil unless every shard answered.
func (a api) totals(ctx context.Context) map[string]totals {
	var mu sync.Mutex
	found := map[string]totals{}
	err := a.each(ctx, func(c *management.Client) error {
		queues, err := c.QueueTotals(ctx)
		mu.Lock()
		defer mu.Unlock()
		for _, q := range queues {
			if t := found[q.Name]; q.Messages != nil {
				found[q.Name] = totals{t.all + int(*q.Messages), t.ready + int(q.Ready), t.unacked + int(q.Unacked)}
			}
		}
		return err
	})
	if err != nil {
		return nil
	}
	return found
}

// lockSuffix ends the name of the queue that a reader of dead letters declares as its lock.
const lockSuffix = ".reader"

// locks returns the names of the locks that exist, or nil unless every shard answered.
func (a api) locks(ctx context.Context) map[string]bool {
	var mu sync.Mutex
	found := map[string]bool{}
	err := a.each(ctx, func(c *management.Client) error {
		names, err := c.QueueNames(ctx, `\`+lockSuffix+`$`)
		mu.Lock()
		defer mu.Unlock()
		for _, name := range names {
			found[name] = true
		}
		return err
	})
	if err != nil {
		return nil
	}
	return found
}
