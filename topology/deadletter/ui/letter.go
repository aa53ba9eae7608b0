package ui

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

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

func (h *handler) letter(w http.ResponseWriter, r *http.Request, s *selection) {
	var l deadletter.Letter
	pass, err := s.Each(r.Context(), s.filter, func(found deadletter.Letter) error { l = found; return nil })
	if err != nil {
		h.fail(w, s, explain(err))
		return
	}
	if pass.Matched == 0 {
		p := problem{Status: http.StatusNotFound, Title: "This dead letter is not in the queue", Advice: "It may have been replayed or deleted."}
		h.render(w, p.Status, "problem", view{Title: p.Title, Selection: s, Pass: pass, Data: p})
		return
	}
	metadata := l.Message.Metadata
	maps.DeleteFunc(metadata, func(key, _ string) bool { return wire.IsNote(key) })
	if l.Stack != "" {
		delete(metadata, millrace.HeaderFailureStack) // it has its own place
	}
	var headers []term
	for _, key := range slices.Sorted(maps.Keys(metadata))[:min(len(metadata), maxHeaders)] {
		headers = append(headers, term{key, cut(metadata[key], maxHeader)})
	}
	h.render(w, http.StatusOK, "letter", view{Title: wire.Clip(l.ID, 80), Selection: s, Pass: pass, Data: map[string]any{
		"Letter": l, "Body": showBody(l.Message.Payload), "Headers": headers, "MoreHeaders": len(metadata) - len(headers),
	}})
}

type body struct {
	Kind, Text string
	Size       int
	Cut        bool
}

func showBody(payload []byte) body {
	b := body{Kind: "text", Size: len(payload)}
	if !utf8.Valid(payload) || bytes.IndexByte(payload, 0) >= 0 {
		b.Kind, b.Text, b.Cut = "binary", hex.Dump(payload[:min(len(payload), maxBinary)]), len(payload) > maxBinary
		return b
	}
	var pretty bytes.Buffer
	if len(payload) <= maxJSON && isShallow(payload) && json.Indent(&pretty, payload, "", "  ") == nil {
		b.Kind, payload = "JSON", pretty.Bytes()
	}
	b.Text, b.Cut = cut(string(payload[:min(len(payload), maxText+1)]), maxText), len(payload) > maxText
	return b
}

func isShallow(payload []byte) bool {
	decoder := json.NewDecoder(bytes.NewReader(payload))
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
