package middleware

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/wire"
)

// DispatchConfig lists the handlers that share a queue.
type DispatchConfig struct {
	// Routes are the handlers. A message goes to every one that matches.
	Routes []Route

	// StopOnError runs them in order and stops at the first failure; the rest
	// run once it has succeeded. Default: they run concurrently, and each
	// continues whatever the others do.
	StopOnError bool

	// OnError observes each failure of a route. A panic in it is logged.
	OnError func(route string, msg *message.Message, err error)

	// AckUnmatched drops a message that no route wants. Default: it uses its attempts,
	// since during a deploy another replica may have the route, and is then parked.
	AckUnmatched bool
}

// Route is one of the handlers that share a queue. It gets the messages that
// match both its Topic and its Type, where an empty one matches all.
type Route struct {
	// Name identifies it in messages that are waiting for a retry, so it should
	// stay the same from one deploy to the next.
	Name string

	// Topic is a pattern for the routing key, in which * stands for one word and
	// # for any number.
	Topic string

	// Type is the message's AMQP type, [millrace.MetadataType].
	Type string

	// Handler gets its own copy of the message.
	Handler message.NoPublishHandlerFunc
}

// Dispatch returns a handler that gives each message to the routes that match.
// When some fail, the retry runs only those. A message is parked once no route
// is left to retry, and a replay too runs only the routes that failed.
//
// The routes share the queue's attempts and timeout. Of c, only Name, Logger and
// OnEvent matter.
func Dispatch(c Config, d DispatchConfig) (message.NoPublishHandlerFunc, error) {
	if len(d.Routes) == 0 {
		return nil, errors.New("middleware: DispatchConfig.Routes is empty: add a route")
	}
	d.Routes = slices.Clone(d.Routes)
	for i, route := range d.Routes {
		switch {
		case route.Name == "" || len(route.Name) > maxLabel || wire.Clip(route.Name, maxLabel) != route.Name:
			return nil, fmt.Errorf("middleware: Routes[%d].Name is %.40q: use 1 to %d bytes of UTF-8", i, route.Name, maxLabel)
		case slices.ContainsFunc(d.Routes[:i], func(r Route) bool { return r.Name == route.Name }):
			return nil, fmt.Errorf("middleware: Routes[%d].Name is %q, like an earlier one: give each route its own", i, route.Name)
		case route.Handler == nil:
			return nil, fmt.Errorf("middleware: Routes[%d].Handler is nil: set it", i)
		}
	}
	s := &dispatcher{base: c.base(), DispatchConfig: d}
	handle := s.middleware(func(f *flight, msg *message.Message, _ message.HandlerFunc) ([]*message.Message, error) {
		return nil, s.dispatch(f, msg)
	})(nil)
	return func(msg *message.Message) error {
		_, err := handle(msg)
		return err
	}, nil
}

type dispatcher struct {
	*base
	DispatchConfig
}

func (s *dispatcher) dispatch(f *flight, msg *message.Message) error {
	key, ok := msg.Metadata[millrace.MetadataRoutingKey]
	if !ok {
		key = message.SubscribeTopicFromCtx(msg.Context())
	}
	kind := msg.Metadata[millrace.MetadataType]
	routes := slices.DeleteFunc(slices.Clone(s.Routes), func(r Route) bool {
		return r.Type != "" && r.Type != kind || r.Topic != "" && !wire.MatchTopic(r.Topic, key)
	})
	if len(routes) == 0 {
		return s.unmatched(f, key, kind)
	}

	before := readProgress(f.past().Handlers)
	errs := make([]error, len(routes))
	var running sync.WaitGroup
	for i, route := range routes {
		failure, finished := before[pathOf(msg, route)]
		switch {
		case finished && failure != "":
			errs[i] = millrace.Permanent(errors.New(failure))
		case finished:
		default:
			errs[i] = errGoexit // unless run returns
			running.Go(func() { errs[i] = s.run(f, route, msg, len(routes) > 1) })
		}
		if s.StopOnError {
			if running.Wait(); errs[i] != nil {
				break
			}
		}
	}
	running.Wait()

	err := verdict(routes, errs)
	if handlers := f.past().Handlers; err != nil && handlers != "" {
		msg.Metadata[wire.HeaderHandlers] = handlers // for a retry made by other means
	}
	return err
}

func (s *dispatcher) run(f *flight, route Route, msg *message.Message, shared bool) error {
	own, path := copyOf(msg), pathOf(msg, route)
	own.SetContext(context.WithValue(msg.Context(), routeKey{}, path+pathSeparator))
	delete(own.Metadata, wire.HeaderHandlers)
	if shared {
		own.Payload = bytes.Clone(own.Payload)
	}
	err := protect(func() error { return route.Handler(own) })
	if err == nil && chans.IsClosed(own.Nacked()) {
		err = errNacked
	}
	if _, panicked := errtype.As[*PanicError](err); panicked {
		s.emit(f, millrace.Event{Kind: millrace.EventPanicked, Attempt: f.attempt(), Err: err})
	}
	// An answer that comes after the deadline proves nothing.
	if shared && msg.Context().Err() == nil && (err == nil || millrace.IsPermanent(err) && !delivery.IsUnmatched(err)) {
		f.finishRoute(path, err)
	}
	if err != nil && s.OnError != nil {
		s.report.Hook("OnError", func() { s.OnError(route.Name, own, err) })
	}
	return err
}

func (s *dispatcher) unmatched(f *flight, key, kind string) error {
	err := delivery.Unmatched(fmt.Errorf("no route for routing key %.255q and type %.255q", key, kind))
	if !s.AckUnmatched {
		return err
	}
	f.diverted.Store(true)
	s.emit(f, millrace.Event{Kind: millrace.EventDropped, Reason: millrace.ReasonUnmatched, Category: millrace.CategoryData, Err: err})
	return nil
}

// verdict is permanent only if no route is worth a retry.
func verdict(routes []Route, errs []error) error {
	var transient, permanent []error
	for i, err := range errs {
		switch {
		case err == nil:
		case millrace.IsPermanent(err):
			permanent = append(permanent, fmt.Errorf("%s: %w", routes[i].Name, err))
		default:
			transient = append(transient, fmt.Errorf("%s: %w", routes[i].Name, err))
		}
	}
	if failures := slices.DeleteFunc(slices.Clone(transient), isSnooze); len(failures) > 0 {
		transient = failures // one route's snooze must not excuse another's failure
	}
	if len(transient) == 0 || len(permanent) == 0 {
		return cmp.Or(errors.Join(transient...), errors.Join(permanent...))
	}
	return errors.Join(append(transient, errors.New(wire.ErrorText(errors.Join(permanent...))))...)
}
