package rpc

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

var errExpired = errors.New("the caller's deadline has passed, by the server's clock")

// Command is one operation of a server; see [NewCommand].
type Command struct {
	name string
	run  func(*message.Message) (answer, error)
}

// NewCommand handles the requests whose AMQP type is name. The empty name is for
// those that have none. The message's context ends at the caller's deadline.
//
// The request is decoded, and the result encoded, by the request's content type.
// A result that does not suit that type is sent as JSON, and a []byte as it is.
// To answer with an error that is no failure, return a [Code].
func NewCommand[Request, Result any](name string, handle func(*message.Message, Request) (Result, error)) Command {
	if handle == nil {
		return Command{name: name}
	}
	return Command{name, func(msg *message.Message) (answer, error) {
		request, body, err := codec.DecodeMessage[Request](msg)
		if err != nil {
			return answer{}, millrace.Malformed(err)
		}
		result, err := handle(msg, request)
		if err != nil {
			return answer{}, err
		}
		if raw, ok := any(result).([]byte); ok {
			return answer{contentType: codec.BytesType, body: raw}, nil
		}
		a := answer{contentType: codec.ReplyType[Request](body, result)}
		if a.body, err = codec.Encode(a.contentType, result); err != nil {
			return answer{}, millrace.Permanent(fmt.Errorf("the command ran, but its result cannot be encoded: %w; to say that there is none, return an rpc.Code", err))
		}
		return a, nil
	}}
}

// Serve adds a queue of requests to r. Unless c.Queue.Retry is set there is one
// attempt, since a caller is waiting.
//
// A final failure is parked, and reaches the caller as an [*Error]. So does word of a
// request that is dropped, as one is whose deadline has passed. One without a reply-to
// is run and not answered. With c.Dedup, a repeated request gets the stored reply.
func Serve(r *router.Router, c router.Consumer, commands ...Command) error {
	s := &server{publisher: r.Publisher(), commands: map[string]Command{}}
	for _, command := range commands {
		if _, twice := s.commands[command.name]; twice || command.run == nil {
			return fmt.Errorf("rpc: command %q is given twice, or has no handler", command.name)
		}
		s.commands[command.name] = command
	}
	if len(commands) == 0 {
		return errors.New("rpc: there is no command: give at least one")
	}
	if retry := &c.Queue.Retry; retry.Attempts == 0 && len(retry.Delays) == 0 && retry.Layout == topology.RetryByCopy {
		retry.Attempts = 1
	}
	delivery.Watch(&c.Poison, &watcher{server: s, retry: c.Queue.WithDefaults().Retry, retryDelay: c.RetryDelay, jitter: c.Jitter, limited: c.Rate != nil})

	onParked := c.Park.OnParked
	c.Park.OnParked = func(dead *message.Message, f millrace.Failure) {
		s.answer(dead, answer{err: &Error{Reason: f.Reason, Category: f.Category, Message: f.Error}})
		if onParked != nil {
			onParked(dead, f)
		}
	}
	if s.dedup = c.Dedup != nil; s.dedup {
		dedup := *c.Dedup
		// Two callers may well ask the same thing, or number their requests alike.
		if dedup.Key == nil {
			dedup.Key = requestID
		}
		dedup.NoBodyHash, dedup.OnDuplicate, c.Dedup = true, s.repeat, &dedup
	}
	return r.HandleWithOutput(c, middleware.OutputConfig{Publisher: s}, s.handle)
}

func requestID(msg *message.Message) (string, error) {
	if msg.UUID == "" {
		return "", nil
	}
	body, err := millrace.Body(msg) // it is the same request, however it was compressed
	if err != nil {
		body = msg.Payload
	}
	return fmt.Sprintf("%q %q %x", msg.UUID, msg.Metadata[millrace.MetadataType], sha256.Sum256(body)), nil
}

type server struct {
	publisher *publisher.Publisher
	commands  map[string]Command
	dedup     bool
}

type requestKey struct{}

func (s *server) handle(msg *message.Message) ([]*message.Message, error) {
	request := &message.Message{Metadata: maps.Clone(msg.Metadata)} // as it is before the command has it
	ctx := msg.Context()
	a, err := s.run(msg)
	if e := answerIn(err); e != nil {
		a, err = answer{err: e}, nil
	}
	if noteFailure(ctx, err); err != nil {
		return nil, err
	}
	if s.dedup {
		middleware.Remember(msg, a.stored())
	}
	reply := a.messageFor(request)
	reply.SetContext(context.WithValue(ctx, requestKey{}, request))
	return []*message.Message{reply}, nil
}

func (s *server) run(msg *message.Message) (answer, error) {
	if deadline, bounded := deadlineOf(msg); bounded {
		if time.Now().After(deadline) {
			return answer{}, millrace.Discard(errExpired)
		}
		ctx := msg.Context()
		within, cancel := context.WithDeadline(ctx, deadline)
		defer cancel()
		defer msg.SetContext(ctx)
		msg.SetContext(within)
	}
	command, known := s.commands[msg.Metadata[millrace.MetadataType]]
	if !known {
		return answer{}, delivery.Unmatched(fmt.Errorf("no command %.255q", msg.Metadata[millrace.MetadataType]))
	}
	return command.run(msg)
}

// Publish sends a handler's reply, outside its timeout. The work is done, so a
// reply that cannot be sent does not fail it: that is reported as dropped, and
// the caller asks again or times out.
func (s *server) Publish(_ string, replies ...*message.Message) error {
	for _, reply := range replies {
		if request, ok := reply.Context().Value(requestKey{}).(*message.Message); ok {
			err := s.send(reply.Context(), request, reply)
			if errors.Is(err, publisher.ErrRefused) {
				return millrace.Permanent(fmt.Errorf("the command ran, but its reply was refused: %w", err))
			}
		}
	}
	return nil
}

func (s *server) Close() error { return nil }

func (s *server) send(ctx context.Context, request, reply *message.Message) error {
	if request.Metadata[millrace.MetadataReplyTo] == "" {
		return nil
	}
	// The wait for a blocked shard must not take the workers that the others need.
	if control, ok := ctx.Value(delivery.Key{}).(delivery.Control); ok {
		control.Release()
	}
	return s.publisher.Reply(context.WithoutCancel(ctx), request, reply)
}

func (s *server) repeat(request *message.Message, stored []byte) {
	s.answer(request, storedAnswer(stored))
}

// answer is for a reply that is not a handler's output.
func (s *server) answer(request *message.Message, a answer) {
	_ = s.send(request.Context(), request, a.messageFor(request)) // it is reported as dropped, and the caller times out
}
