package main

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// How much of a body is shown without --full.
const (
	shownCharacters = 4096
	shownBytes      = 256
)

// shown is a line of "dlq show --json". It has one of the two bodies.
type shown struct {
	listed
	Metadata   map[string]string `json:"metadata"`
	Body       *string           `json:"body,omitempty"`
	BodyBase64 []byte            `json:"body_base64,omitempty"`

	// Text is the body decompressed or converted, if that differs from it.
	Text        *string                `json:"text,omitempty"`
	BodyForm    string                 `json:"body_form"`
	Destination deadletter.Destination `json:"destination"`
}

func (a *app) showCommand() *cobra.Command {
	var full bool
	cmd := a.readerCommand(&cobra.Command{
		Use: "show QUEUE [ID...]", Short: "Show a dead letter with its error, headers and body", Args: arguments(1, many),
		Long: `Show dead letters with their errors, headers and bodies. An ID is a message's id,
or a REF from 'dlq list'. Without an ID or --limit, it shows the oldest that matches.
A body in gzip, deflate, zstd, msgpack or UTF-16 is shown as text.`,
		Example: `  millrace dlq show orders 3f2a9c0d51e6b784
  millrace dlq show orders --cause CAUSE
  millrace dlq show orders order-17 --json | jq -r .body`,
	}, func(ctx context.Context, r *reader, _ []string) error { return r.show(ctx, full) })
	cmd.Flags().BoolVar(&full, "full", false, "show all of a long body")
	return cmd
}

func (r *reader) show(ctx context.Context, full bool) error {
	first := true
	pass, err := r.look(ctx, func(l deadletter.Letter) error {
		if r.json {
			return r.printJSON(r.shown(l))
		}
		lines := describe(l, full)
		if !first {
			lines = append([]string{"", "---", ""}, lines...)
		}
		first = false
		for _, line := range lines {
			if err := r.printf("%s", line); err != nil {
				return err
			}
		}
		return nil
	})
	if r.remark(pass); err != nil {
		return err
	}
	return r.missed(pass)
}

func (r *reader) shown(l deadletter.Letter) shown {
	s := shown{listed: r.listed(l), Metadata: metadataOf(l), Destination: l.Destination()}
	text, form, isText := l.Text()
	if s.BodyForm = form; isText && text != string(l.Message.Payload) {
		s.Text = &text
	}
	switch body := l.Message.Payload; {
	case l.BodyOmitted > 0:
	case utf8.Valid(body):
		s.Body = new(string)
		*s.Body = string(body)
	default:
		s.BodyBase64 = body
	}
	return s
}

func metadataOf(l deadletter.Letter) map[string]string {
	md := maps.Clone(l.Message.Metadata)
	maps.DeleteFunc(md, func(key, _ string) bool { return wire.IsNote(key) })
	return md
}

// described are the headers that the fields at the top already show.
var described = []string{
	millrace.HeaderWorkQueue, millrace.HeaderFirstFailure, millrace.HeaderLastFailure, millrace.HeaderReplayCount,
	millrace.HeaderOriginalExchange, millrace.HeaderOriginalRoutingKey, millrace.MetadataExchange, millrace.MetadataRoutingKey,
	millrace.HeaderFailureReason, millrace.HeaderFailureError, millrace.HeaderFailureCategory, millrace.HeaderFailureAttempts,
	millrace.HeaderFailureHandler, millrace.HeaderFailureHost, millrace.HeaderFailureWorker, millrace.HeaderFailureVersion, millrace.HeaderFailureStack,
	millrace.HeaderFailureOrderKey,
}

// describe returns lines that are yet to be escaped. A sender's own lines are
// indented, so that none can pass for a field.
func describe(l deadletter.Letter, full bool) (lines []string) {
	queue, replayTo := describeOrigin(l)
	attempts := strconv.Itoa(l.Attempts)
	if l.Attempts == 0 && l.Source != deadletter.SourceMillrace {
		attempts = "" // not recorded
	}
	for _, field := range [][2]string{
		{"ID", l.ID},
		{"Ref", l.Ref},
		{"Queue", queue},
		{"Replay to", replayTo},
		{"Exchange", l.Exchange},
		{"Routing key", l.RoutingKey},
		{"Order key", l.OrderKey},
		{"Reason", string(l.Reason)},
		{"Category", string(l.Category)},
		{"Cause", l.Cause()},
		{"Attempts", attempts},
		{"Replays", strconv.Itoa(l.Replays)},
		{"First failure", stamp(l.First)},
		{"Last failure", stamp(l.Last)},
		{"Parked by", string(l.Source)},
		{"Handler", l.Handler},
		{"Host", l.Host},
		{"Worker", l.Worker},
		{"Version", l.Version},
		{"Trace id", l.TraceID},
	} {
		if field[1] != "" {
			lines = append(lines, fmt.Sprintf("%-15s%s", field[0]+":", field[1]))
		}
	}
	section := func(title, text string) {
		if text != "" {
			lines = append(lines, "", title+":")
		}
		for line := range strings.Lines(text) {
			line = strings.TrimSuffix(line, "\n")
			rest := strings.TrimLeft(line, "\t")
			lines = append(lines, "  "+strings.Repeat("    ", len(line)-len(rest))+rest)
		}
	}
	section("Error", l.ErrorText())
	section("Stack", l.Stack)

	var headers strings.Builder
	md := metadataOf(l)
	for _, key := range slices.Sorted(maps.Keys(md)) {
		value := md[key]
		if l.Stack != "" && value == l.Stack {
			value = "(the stack above)"
		} else if !full && len(l.Stack) > 0 && len(value) > shownCharacters {
			value = clip(value, shownBytes) + " (--full shows all)"
		}
		// A time that could not be read is not among the fields.
		unread := (key == millrace.HeaderFirstFailure || key == millrace.HeaderLastFailure) && wire.ParseTime(value).IsZero()
		if l.Source != deadletter.SourceMillrace || !slices.Contains(described, key) || unread {
			headers.WriteString(escape(key+": "+value) + "\n")
		}
	}
	section("Headers and properties", headers.String())
	section(describeBody(l, full))
	return lines
}

// describeOrigin gives replayTo only if that is not simply the queue.
func describeOrigin(l deadletter.Letter) (queue, replayTo string) {
	switch to := l.Destination(); {
	case !l.QueueAssumed && to.Assumed:
		return l.Queue + " (assumed: the message names that endpoint, transport or topic, but no queue)", ""
	case !l.QueueAssumed:
		return l.Queue, ""
	case to.Exchange != "":
		replayTo = fmt.Sprintf("exchange %s with key %s, and so every queue that is bound to it", to.Exchange, to.Key)
	case to.Key == "":
		replayTo = "nowhere; name a queue with --to"
	case to.Key == l.Queue:
		return l.Queue + " (assumed: the message does not say where it failed)", ""
	default:
		replayTo = "queue " + to.Key
	}
	return "unknown: the message does not say where it failed", replayTo
}

func describeBody(l deadletter.Letter, full bool) (title, text string) {
	if l.BodyOmitted > 0 {
		return "Body (" + count(l.BodyOmitted, "byte") + ")", "(not in this snapshot: try again when the queue is free)"
	}
	body := l.Message.Payload
	text, form, isText := l.Text()
	if title = count(len(body), "byte"); !isText || text != string(body) {
		title += ", " + form
	}
	cut := false
	if isText {
		if text = cmp.Or(text, "(empty)"); !full {
			cut, text = utf8.RuneCountInString(text) > shownCharacters, clip(text, shownCharacters)
		}
	} else {
		if cut = !full && len(body) > shownBytes; cut {
			body = body[:shownBytes]
		}
		text = hex.Dump(body)
	}
	if cut {
		title += "; --full shows all"
	}
	return "Body (" + title + ")", text
}
