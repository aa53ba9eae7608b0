package rpc

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

const jsonType, bytesType = "application/json", "application/octet-stream"

var errExpired = errors.New("the caller's deadline has passed")

// Command is one operation of a server; see [NewCommand].
type Command struct {
	name string
	run  func(*message.Message) (answer, error)
}

// NewCommand handles the requests whose AMQP type is name. The empty name is for
// those that have none. The message's context ends at the caller's deadline.
//
// The request is decoded, and the result encoded, by the request's content type.
// A []byte result is sent as it is.
func NewCommand[Request, Result any](name string, handle func(*message.Message, Request) (Result, error)) Command {
	if handle == nil {
		return Command{name: name}
	}
	return Command{name, func(msg *message.Message) (answer, error) {
		contentType := msg.Metadata[millrace.MetadataContentType]
		request, err := codec.Decode[Request](contentType, msg.Payload)
		if err != nil {
			return answer{}, millrace.Malformed(err)
		}
		result, err := handle(msg, request)
		if err != nil {
			return answer{}, err
		}
		if raw, ok := any(result).([]byte); ok {
			return answer{bytesType, raw}, nil
		}
		a := answer{contentType: cmp.Or(contentType, jsonType)}
		if a.body, err = codec.Encode(a.contentType, result); err != nil {
			return answer{}, millrace.Permanent(fmt.Errorf("the command ran, but its result cannot be encoded: %w", err))
		}
		return a, nil
	}}
}

type answer struct {
	contentType string
	body        []byte
}

func (a answer) message() *message.Message {
	msg := message.NewMessage(watermill.NewUUID(), a.body)
	msg.Metadata[millrace.MetadataContentType] = a.contentType
	return msg
}

// Serve adds a queue of requests to r. Unless c.Queue.Retry is set there is one
// attempt, since a caller is waiting.
//
// A final failure is parked, and reaches the caller as an [*Error]. A request
// whose deadline has passed is dropped without running. One without a reply-to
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
	s.retry = c.Queue.WithDefaults().Retry

	onParked := c.Park.OnParked
	c.Park.OnParked = func(dead *message.Message, f millrace.Failure) {
		s.fail(dead, &Error{Reason: f.Reason, Category: f.Category, Message: f.Error})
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
	return fmt.Sprintf("%q %q %x", msg.UUID, msg.Metadata[millrace.MetadataType], sha256.Sum256(msg.Payload)), nil
}

type server struct {
	publisher *publisher.Publisher
	commands  map[string]Command
	retry     topology.Retry
	dedup     bool
}

type requestKey struct{}

func (s *server) handle(msg *message.Message) ([]*message.Message, error) {
	request := &message.Message{Metadata: maps.Clone(msg.Metadata)} // as it is before the command has it
	ctx := msg.Context()
	deadline, err := time.Parse(time.RFC3339, msg.Metadata[HeaderDeadline])
	bounded := err == nil
	if bounded {
		if time.Now().After(deadline) {
			return nil, millrace.Discard(errExpired)
		}
		within, cancel := context.WithDeadline(ctx, deadline)
		defer cancel()
		defer msg.SetContext(ctx)
		msg.SetContext(within)
	}
	command, known := s.commands[msg.Metadata[millrace.MetadataType]]
	if !known {
		return nil, &millrace.PermanentError{Reason: millrace.ReasonUnmatched, Err: fmt.Errorf("no command %.255q", msg.Metadata[millrace.MetadataType])}
	}

	a, err := command.run(msg)
	if err != nil {
		// A retry that the caller will not wait for would hide the failure from it.
		attempt := middleware.Attempt(msg)
		if bounded && attempt < s.retry.Attempts && !millrace.IsPermanent(err) && time.Until(deadline) < s.retry.Delay(attempt) {
			err = &millrace.PermanentError{Reason: millrace.ReasonExhausted, Err: err}
		}
		return nil, err
	}
	if s.dedup {
		middleware.Remember(msg, append(append([]byte(a.contentType), '\n'), a.body...))
	}
	reply := a.message()
	reply.SetContext(context.WithValue(ctx, requestKey{}, request))
	return []*message.Message{reply}, nil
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
	contentType, body, found := bytes.Cut(stored, []byte("\n"))
	if !found {
		s.fail(request, &Error{Reason: millrace.ReasonPermanent, Category: millrace.CategoryUnknown, Message: "the request ran before, and its reply is no longer stored"})
		return
	}
	_ = s.send(request.Context(), request, answer{string(contentType), body}.message()) // as for the first
}

func (s *server) fail(request *message.Message, e *Error) {
	a := answer{contentType: cmp.Or(request.Metadata[millrace.MetadataContentType], jsonType)}
	var err error
	if a.body, err = codec.Encode(a.contentType, map[string]*Error{"error": e}); err != nil {
		a = answer{"text/plain", []byte(e.Message)}
	}
	reply := a.message()
	reply.Metadata[HeaderError], reply.Metadata[HeaderReason], reply.Metadata[HeaderCategory] = e.Message, string(e.Reason), string(e.Category)
	_ = s.send(request.Context(), request, reply) // the caller then times out
}
