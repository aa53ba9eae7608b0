package ui

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	maxText    = 64 << 10
	maxBinary  = 4 << 10
	maxJSON    = 256 << 10 // with maxDepth, it bounds what indenting can grow to
	maxDepth   = 24
	maxHeaders = 200
	maxHeader  = 2 << 10
)

type letterView struct {
	Letter      deadletter.Letter
	Body        body
	Headers     []term
	MoreHeaders int
	Source      string
	Uneditable  string // why
	Others      []row  // that had the same ref in the first release
	MoreOthers  int
}

var sourceNames = map[deadletter.Source]string{
	deadletter.SourceMillrace: "Millrace", deadletter.SourceBroker: "the broker", deadletter.SourceWatermill: "Watermill",
	deadletter.SourceSpring: "Spring AMQP", deadletter.SourceMassTransit: "MassTransit",
	deadletter.SourceNServiceBus: "NServiceBus", deadletter.SourceSymfony: "Symfony Messenger",
}

var errGone = errors.New("the dead letter is no longer in the queue")

// findLetter returns the first letter that s chooses. One that a snapshot lacks
// may have arrived since, so it then looks again.
func (h *handler) findLetter(ctx context.Context, s *selection, maxAge time.Duration) (l deadletter.Letter, found look, err error) {
	c, err := s.choose(false)
	if err != nil {
		return l, found, err
	}
	c.Filter.Limit = 1
	began := time.Now()
	keep := func(first deadletter.Letter) { l = first }
	found, err = h.look(ctx, s, c, maxAge, keep)
	if err == nil && found.Matched == 0 && found.Holder == nil && found.Taken.Before(began) {
		found, err = h.look(ctx, s, c, 0, keep)
	}
	if err == nil && found.Matched == 0 {
		err = errGone
	}
	return l, found, err
}

func (h *handler) letter(w http.ResponseWriter, r *http.Request, s *selection) {
	l, found, err := h.findLetter(r.Context(), s, ageFor(r))
	frame := view{Title: wire.Clip(l.ID, 80), Selection: s, Look: found}
	if err != nil {
		h.failToRead(w, frame, err)
		return
	}
	v := letterView{Letter: l, Body: showBody(l), Source: cmp.Or(sourceNames[l.Source], string(l.Source))}
	if l.Ref != s.Get("ref") {
		v.findOthers(r.Context(), s, found.snapshot)
	}
	if _, err := editable(l); err != nil {
		v.Uneditable = err.Error()
	}
	for _, key := range slices.Sorted(maps.Keys(l.Message.Metadata)) {
		switch {
		case wire.IsNote(key), key == millrace.HeaderFailureStack && l.Stack != "": // the stack has its own place
		case len(v.Headers) < maxHeaders:
			v.Headers = append(v.Headers, term{key, cut(l.Message.Metadata[key], maxHeader)})
		default:
			v.MoreHeaders++
		}
	}
	frame.Refresh, frame.Data = s.Link("refresh", "1"), v
	h.render(w, http.StatusOK, "letter", frame)
}

// findOthers is for a ref of the first release, which letters that differ may share.
func (v *letterView) findOthers(ctx context.Context, s *selection, from *deadletter.Snapshot) {
	c, err := s.choose(false)
	if err != nil {
		return
	}
	_, _ = c.Each(ctx, from, func(l deadletter.Letter) error { // without them, the page only says less
		switch {
		case l.Ref == v.Letter.Ref:
		case len(v.Others) < lettersPerPage:
			v.Others = append(v.Others, rowOf(l, s))
		default:
			v.MoreOthers++
		}
		return nil
	})
}

type body struct {
	Form, Text  string
	Size        int
	Binary, Cut bool
	Omitted     bool // by the snapshot
}

func showBody(l deadletter.Letter) body {
	if l.BodyOmitted > 0 {
		return body{Size: l.BodyOmitted, Omitted: true}
	}
	payload := l.Message.Payload
	text, form, isText := l.Text()
	b := body{Form: form, Size: len(payload)}
	if !isText || strings.ContainsRune(text, 0) {
		b.Binary, b.Text, b.Cut = true, hex.Dump(payload[:min(len(payload), maxBinary)]), len(payload) > maxBinary
		return b
	}
	text = indent(text)
	b.Text, b.Cut = cut(text, maxText), len(text) > maxText
	return b
}

// indent leaves alone what is not JSON, or would grow too much.
func indent(text string) string {
	var pretty bytes.Buffer
	if len(text) <= maxJSON && isShallow(text) && json.Indent(&pretty, []byte(text), "", "  ") == nil {
		return pretty.String()
	}
	return text
}

func isShallow(text string) bool {
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	for depth := 0; depth <= maxDepth; {
		token, err := decoder.Token()
		if err != nil {
			return true
		}
		if delim, ok := token.(json.Delim); ok && strings.ContainsRune("[{", rune(delim)) {
			depth++
		} else if ok {
			depth--
		}
	}
	return false
}
