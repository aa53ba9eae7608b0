package deadletter

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
)

// CheckEdit says why body cannot be l's [ReplayOptions.Body]: it is empty or
// unchanged, it is not JSON where l is meant to be, or it cannot be stored in l's form.
func (l Letter) CheckEdit(body []byte) error {
	text, _, isText := l.Text()
	switch {
	case len(bytes.TrimSpace(body)) == 0:
		return errors.New("deadletter: the edited body is empty")
	case isText && (string(body) == text || string(body) == text+"\n"): // editors end the last line
		return errors.New("deadletter: the body is unchanged: to send it as it is, replay it without an edit")
	case isText && !utf8.Valid(body):
		return errors.New("deadletter: the edited body is not UTF-8: save it in that encoding")
	}
	if l.meantAsJSON(text) {
		if err := checkJSON(body); err != nil {
			return err
		}
	}
	_, err := l.replayCopy("", body)
	return err
}

// meantAsJSON minds the content type too, since broken JSON is a common reason to edit.
func (l *Letter) meantAsJSON(text string) bool {
	kind, _, _ := strings.Cut(strings.ToLower(l.Message.Metadata[millrace.MetadataContentType]), ";")
	if kind = strings.TrimSpace(kind); strings.HasSuffix(kind, "/json") || strings.HasSuffix(kind, "+json") {
		return true
	}
	start := strings.TrimLeft(text, byteOrderMark+" \t\r\n")
	return (strings.HasPrefix(start, "{") || strings.HasPrefix(start, "[")) && json.Valid([]byte(start))
}

const byteOrderMark = "\ufeff" // .NET writes one before JSON

func checkJSON(body []byte) error {
	body = bytes.TrimPrefix(body, []byte(byteOrderMark))
	err := json.Unmarshal(body, new(json.RawMessage))
	syntax, ok := errtype.As[*json.SyntaxError](err)
	if !ok {
		return err
	}
	before := body[:max(syntax.Offset-1, 0)]
	line, column := 1+bytes.Count(before, []byte("\n")), 1+utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:])
	return fmt.Errorf("deadletter: the edited body is not JSON: line %d, column %d: %w", line, column, err)
}

// onlyLetter returns a filter for the one letter that f chooses, if body will do for it.
func (q *Queue) onlyLetter(ctx context.Context, f Filter, body []byte) (Filter, Pass, error) {
	var chosen Preview
	pass, err := q.Each(ctx, f, func(l Letter) error {
		if chosen.Add(l); chosen.Count() > 1 {
			return errors.New("deadletter: an edit is for one dead letter, and several match: choose one by its ref")
		}
		return l.CheckEdit(body)
	})
	if err == nil && chosen.Count() == 0 {
		err = errGone
	}
	return chosen.Bind(Filter{}), pass, err
}

var errGone = errors.New("deadletter: the dead letter to edit was not found: it may have been replayed or deleted meanwhile")
