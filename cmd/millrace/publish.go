package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/topology"
)

// maxBody is the most that any RabbitMQ can be set to take.
const maxBody = 512 << 20

// draft holds the flags of publish.
type draft struct {
	exchange, file, id, contentType, contentEncoding, kind, correlationID string

	headers message.Metadata
	delay   time.Duration
	ladder  topology.Ladder
}

// published is what publish prints under --json.
type published struct {
	ID         string `json:"id"`
	Exchange   string `json:"exchange"`
	RoutingKey string `json:"routing_key"`
}

func (a *app) publishCommand() *cobra.Command {
	d := draft{headers: message.Metadata{}}
	cmd := &cobra.Command{
		Use: "publish QUEUE|KEY [BODY]", Short: "Send one message, and wait for the broker's confirm", Args: arguments(1, 2),
		Long: `Send one message to a queue or, with --exchange, under a routing key. The body is
BODY, --file or standard input, byte for byte. It warns of a body that consumers
may not be able to read, and fails unless a queue took it.`,
		Example: `  millrace publish orders '{"order_id":17}'
  millrace publish --exchange shop order.created --file order.json -H tenant=acme
  echo '{}' | millrace publish jobs.high --type send-report --delay 10m`,
		RunE: func(cmd *cobra.Command, args []string) error { return a.publish(cmd.Context(), &d, args[0], args[1:]) },
	}
	flags := cmd.Flags()
	flags.Var(textValue(&d.exchange), "exchange", "send to the exchange with this `NAME`")
	flags.VarP(textValue(&d.file), "file", "f", "read the body from this `FILE`")
	flags.Var(textValue(&d.id), "id", "the message's `ID` (default a random one)")
	flags.Var(textValue(&d.contentType), "content-type", "the body's `TYPE` (default application/json if it is JSON)")
	flags.Var(textValue(&d.contentEncoding), "content-encoding", "the `ENCODING` that the body already has, such as gzip")
	flags.Var(textValue(&d.kind), "type", "the message's or job's `TYPE`")
	flags.Var(textValue(&d.correlationID), "correlation-id", "the correlation `ID`")
	flags.VarP(value(d.addHeader), "header", "H", "a header, as `NAME=VALUE`; can be repeated")
	flags.Var(durationValue(&d.delay), "delay", "have it wait in the broker for this `DURATION`")
	registerLadder(cmd, &d.ladder)
	_ = cmd.MarkFlagFilename("file") // the flag exists
	return cmd
}

func (d *draft) addHeader(text string) error {
	name, value, found := strings.Cut(text, "=")
	if !found || name == "" || name != strings.TrimSpace(name) || strings.Contains(name, ": ") {
		return errors.New("write NAME=VALUE, with no space before the =")
	}
	if earlier, given := d.headers[name]; given && earlier != value {
		return fmt.Errorf("%s is already %q, and a header has one value", name, earlier)
	}
	d.headers[name] = value
	return nil
}

func (a *app) publish(ctx context.Context, d *draft, key string, args []string) error {
	body, err := await(ctx, 0, func() ([]byte, error) { return d.body(args) })
	if err != nil {
		return err
	}
	conn, err := a.reach(ctx)
	if err != nil {
		return err
	}
	pub, err := publisher.New(publisher.Config{Connection: conn, Ladder: d.ladder, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return usagef("%w", err)
	}
	defer pub.Close()

	msg, where := d.message(body), "queue "+key
	if len(body) == 0 && d.file != "" {
		a.notef("Warning: %s is empty, and so is the body.", d.file)
	}
	for _, doubt := range []string{doubtAboutArgument(args), labelBody(msg)} {
		if doubt != "" {
			a.notef("Warning: %s.", doubt)
		}
	}
	if d.exchange != "" {
		where = fmt.Sprintf("exchange %s with key %s", d.exchange, key)
	}
	if d.delay > 0 {
		where += fmt.Sprintf(", due in %v", d.delay)
		err = pub.PublishAfter(ctx, d.delay, d.exchange, key, msg)
	} else {
		err = pub.PublishTo(ctx, d.exchange, key, msg)
	}
	switch {
	case errors.Is(err, publisher.ErrUnroutable) && d.exchange == "":
		return fmt.Errorf("%w\nCheck the queue's name; a routing key needs --exchange", err)
	case err != nil:
		return err
	case a.json:
		return a.printJSON(published{ID: msg.UUID, Exchange: d.exchange, RoutingKey: key})
	}
	return a.printf("Published %s to %s.", msg.UUID, where)
}

func (d *draft) body(args []string) (_ []byte, err error) {
	in := os.Stdin
	switch {
	case len(args) > 0 && d.file != "":
		return nil, usagef("give BODY or --file, not both")
	case len(args) > 0 && args[0] != "-":
		return []byte(args[0]), nil
	case d.file != "" && d.file != "-":
		if in, err = os.Open(d.file); err != nil {
			return nil, err
		}
		defer in.Close()
	case len(args) == 0 && d.file == "" && isTerminal(in):
		return nil, usagef("the body is missing: give BODY or --file, or pipe it in")
	}
	body, err := io.ReadAll(io.LimitReader(in, maxBody+1))
	switch {
	case err != nil:
		return nil, err
	case len(body) > maxBody:
		return nil, errors.New("the body is over 512 MiB, which no broker takes")
	case len(body) == 0 && in == os.Stdin:
		return nil, usagef("standard input was empty: to send an empty body, give '' as BODY")
	}
	return body, nil
}

func (d *draft) message(body []byte) *message.Message {
	msg := message.NewMessage(cmp.Or(d.id, watermill.NewUUID()), body)
	msg.Metadata = d.headers
	for key, value := range map[string]string{
		millrace.MetadataContentType: d.contentType, millrace.MetadataContentEncoding: d.contentEncoding,
		millrace.MetadataType: d.kind, millrace.MetadataCorrelationID: d.correlationID,
	} {
		if value != "" {
			msg.Metadata[key] = value
		}
	}
	return msg
}
