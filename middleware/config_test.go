package middleware_test

import (
	"strings"
	"testing"

	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

func TestWrongConfigNamesTheField(t *testing.T) {
	type (
		config  = middleware.Config
		dedup   = middleware.DedupConfig
		breaker = middleware.BreakerConfig
	)
	for _, c := range []struct {
		want  string
		spoil func(*config)
	}{
		{"Config.Queue", func(c *config) { c.Queue.Name = "" }},
		{"Attempts", func(c *config) { c.Queue.Retry.Attempts = -1 }},
		{"Config.Publisher is nil", func(c *config) { c.Publisher = nil }},
		{"Config.Publisher is nil", func(c *config) { c.Publisher = (*publisher.Publisher)(nil) }},
		{"Config.Publisher is nil", func(c *config) { c.Publisher = middleware.Adapt(nil) }},
		{"Timeout is 30ns: use a duration such as", func(c *config) { c.Timeout = 30 }},
		{"NoTimeout", func(c *config) { c.Timeout = -2 }},
		{"MaxAbandoned", func(c *config) { c.MaxAbandoned = -1 }},
		{"Poison.MaxBytes", func(c *config) { c.Poison.MaxBytes = -1 }},
		{"Poison.Strategy", func(c *config) { c.Poison.Strategy = 3 }},
		{"Poison.Schema", func(c *config) { c.Poison.Schema = []byte("{") }},
		{"Poison.Schema", func(c *config) { c.Poison.Schema = []byte(`{"type": "text"}`) }},
		{"a reject is a retry", func(c *config) {
			c.Poison.Strategy, c.Queue.Retry = middleware.PoisonReject, topology.Retry{Layout: topology.RetryByReject}
		}},
		{"Dedup.Size", func(c *config) { c.Dedup = &dedup{Size: -1} }},
		{"Dedup.TTL", func(c *config) { c.Dedup = &dedup{TTL: 60} }},
		{"Dedup.Store is a nil pointer", func(c *config) { c.Dedup = &dedup{Store: (*faultyStore)(nil)} }},
		{"set them on the store", func(c *config) { c.Dedup = &dedup{Size: 1, Store: faultyStore{}} }},
		{"Breaker.Threshold", func(c *config) { c.Breaker = &breaker{Threshold: -1} }},
		{"Breaker.Window", func(c *config) { c.Breaker = &breaker{Window: 60} }},
		{"Breaker.Recovery", func(c *config) { c.Breaker = &breaker{Recovery: -1} }},
		{"Output.Publisher", func(c *config) { c.Output = &middleware.OutputConfig{} }},
	} {
		config := newWorld(t).config
		c.spoil(&config)
		if _, err := middleware.Stack(config); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want an error with %q", err, c.want)
		}
	}
}

func TestWrongRoutesNameTheField(t *testing.T) {
	for want, list := range map[string]routes{
		"Routes is empty":         nil,
		`Routes[0].Name is ""`:    {{Handler: fails}},
		`Routes[0].Name is "\xff`: {{Name: "\xff", Handler: fails}},
		`Routes[0].Name is "nnn`:  {{Name: strings.Repeat("n", 256), Handler: fails}},
		"Routes[1].Name":          {{Name: "a", Handler: fails}, {Name: "a", Handler: fails}},
		"Routes[0].Handler":       {{Name: "a"}},
	} {
		if _, err := middleware.Dispatch(middleware.Config{}, dispatch{Routes: list}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestMiddlewaresThatSendNothingNeedNoConfig(t *testing.T) {
	timed(t, func(t *testing.T, w *world) {
		w.config = middleware.Config{}
		w.run(w.wrap(returning(nil), middleware.RetryCount, middleware.Dedup, middleware.Breaker, middleware.Timeout, middleware.Isolate), order("a"))
		same(t, "attempts", w.calls.All(), 1)
	})
}
