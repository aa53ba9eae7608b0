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
}

func (a *app) showCommand() *cobra.Command {
	var full bool
	cmd := a.readerCommand(&cobra.Command{
		Use: "show QUEUE [ID...]", Short: "Show a dead letter with its error, headers and body", Args: arguments(1, many),
		Long: `Show dead letters with their errors, headers and bodies. An ID is a message's id,
or a REF from 'dlq list'. Without an ID or --limit, it shows the oldest that matches.`,
		Example: `  millrace dlq show orders 3f2a9c0d51e6b784
  millrace dlq show orders --cause CAUSE
  millrace dlq show orders order-17 --json | jq -r .body`,
	}, func(ctx context.Context, r *reader, ids []string) error { return r.show(ctx, ids, full) })
	cmd.Flags().BoolVar(&full, "full", false, "show all of a long body")
	return cmd
}

func (r *reader) show(ctx context.Context, ids []string, full bool) error {
	f := r.filter
	if f.IDs = append(f.IDs, ids...); len(f.IDs) == 0 {
		f.Limit = cmp.Or(f.Limit, 1)
	}
	missing, first := slices.Clone(f.IDs), true
	pass, err := r.queue.Each(ctx, f, func(l deadletter.Letter) error {
		missing = slices.DeleteFunc(missing, func(id string) bool { return id == l.ID || id == l.Ref })
		maps.DeleteFunc(l.Message.Metadata, func(key, _ string) bool { return wire.IsNote(key) })
		if r.json {
			return r.printJSON(shownOf(l))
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
	switch r.remark(pass); {
	case err != nil:
		return err
	case len(missing) > 0 && (f.Limit == 0 || pass.Matched < f.Limit):
		return fmt.Errorf("no match for %q among the %s in %s: 'dlq list' shows their ids", missing, letters(pass.Total), r.queue.Name())
	case pass.Matched == 0:
		return fmt.Errorf("no match among the %s in %s", letters(pass.Total), r.queue.Name())
	}
	return nil
}

func shownOf(l deadletter.Letter) shown {
	s := shown{listed: listedOf(l), Metadata: l.Message.Metadata}
	if body := l.Message.Payload; utf8.Valid(body) {
		text := string(body)
		s.Body = &text
	} else {
		s.BodyBase64 = body
	}
	return s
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
	for _, field := range [][2]string{
		{"ID", l.ID},
		{"Ref", l.Ref},
		{"Queue", l.Queue},
		{"Exchange", l.Exchange},
		{"Routing key", l.RoutingKey},
		{"Order key", l.OrderKey},
		{"Reason", string(l.Reason)},
		{"Category", string(l.Category)},
		{"Cause", l.Cause()},
		{"Attempts", strconv.Itoa(l.Attempts)},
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
	section("Error", l.Error)
	section("Stack", l.Stack)

	var headers strings.Builder
	for _, key := range slices.Sorted(maps.Keys(l.Message.Metadata)) {
		if l.Source != deadletter.SourceMillrace || !slices.Contains(described, key) {
			headers.WriteString(escape(key+": "+l.Message.Metadata[key]) + "\n")
		}
	}
	section("Headers and properties", headers.String())
	section(describeBody(l.Message.Payload, full))
	return lines
}

func describeBody(body []byte, full bool) (title, text string) {
	title = count(len(body), "byte")
	cut := false
	if utf8.Valid(body) {
		if text = cmp.Or(string(body), "(empty)"); !full {
			cut, text = utf8.RuneCount(body) > shownCharacters, clip(text, shownCharacters)
		}
	} else {
		if cut = !full && len(body) > shownBytes; cut {
			body = body[:shownBytes]
		}
		title, text = title+", binary", hex.Dump(body)
	}
	if cut {
		title += "; --full shows all"
	}
	return "Body (" + title + ")", text
}
