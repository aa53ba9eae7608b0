package framework

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// PhpSerializer passes PHP's serialize through addslashes, and through base64 too if the result is not UTF-8.
var (
	envelopeStart       = []byte(`O:36:\"Symfony\\Component\\Messenger\\Envelope`)
	envelopeStartBase64 = []byte(base64.StdEncoding.EncodeToString(envelopeStart[:len(envelopeStart)/3*3]))

	addSlashes   = strings.NewReplacer(`\`, `\\`, `"`, `\"`, `'`, `\'`, "\x00", `\0`)
	stripSlashes = strings.NewReplacer(`\\`, `\`, `\"`, `"`, `\'`, `'`, `\0`, "\x00")
)

func isEnvelope(body []byte) bool {
	return bytes.HasPrefix(body, envelopeStart) || bytes.HasPrefix(body, envelopeStartBase64)
}

// envelope is a body that Symfony's PhpSerializer wrote.
type envelope struct {
	phpParser
	body     []byte
	isBase64 bool
	stamps   phpValue // lists, by class
}

func parseEnvelope(body []byte) (e envelope, err error) {
	if !isEnvelope(body) {
		return e, errors.New("the body is no Symfony envelope")
	}
	e.body = body
	if e.isBase64 = bytes.HasPrefix(body, envelopeStartBase64); e.isBase64 {
		if body, err = base64.StdEncoding.AppendDecode(nil, body); err != nil {
			return e, fmt.Errorf("the body is a Symfony envelope in base64, but: %w", err)
		}
	}
	e.text = stripSlashes.Replace(string(body))
	root := e.value(0)
	if e.failed || e.at != len(e.text) {
		return e, fmt.Errorf("the body is a Symfony envelope, but PHP could not unserialize it near %.40q: the N of s:N must be the text's length in bytes",
			e.text[max(0, e.at-20):])
	}
	e.stamps = root.get("stamps")
	return e, nil
}

func (e *envelope) stampsOf(class string) (stamps []stamp) {
	for _, item := range e.stamps.get(class).items {
		stamps = append(stamps, func(path string) string {
			v := item
			for name := range strings.SplitSeq(path, ".") {
				v = v.get(name)
			}
			return v.text
		})
	}
	return stamps
}

// without returns the body less the stamps of these classes. PHP refers to an object that
// occurs twice by its number, so every later number has to be lowered.
func (e *envelope) without(classes []string) ([]byte, error) {
	type change struct {
		start, end int
		text       string
	}
	gone := slices.DeleteFunc(slices.Clone(e.stamps.items), func(v phpValue) bool { return !slices.Contains(classes, v.key) })
	if len(gone) == 0 {
		return e.body, nil
	}
	entangled := errors.New("the Symfony envelope has references that its failure stamps cannot be taken out of: use messenger:failed:retry")
	if e.hiddenReference || len(e.references) > 0 && e.firstOpaque > 0 && e.firstOpaque < gone[len(gone)-1].end {
		return nil, entangled
	}
	changes := []change{{e.stamps.start, e.stamps.items[0].keyStart, fmt.Sprintf("a:%d:{", len(e.stamps.items)-len(gone))}}
	for _, v := range gone {
		changes = append(changes, change{v.keyStart, v.end, ""})
	}
	for _, ref := range e.references {
		if slices.ContainsFunc(gone, func(v phpValue) bool { return v.start <= ref.start && ref.start < v.end }) {
			continue
		}
		target := ref.target
		for _, v := range gone {
			if ref.target > v.lastNumber {
				target -= v.lastNumber - v.number + 1
			} else if ref.target >= v.number {
				return nil, entangled
			}
		}
		changes = append(changes, change{ref.start, ref.end, strconv.Itoa(target)})
	}
	slices.SortFunc(changes, func(a, b change) int { return a.start - b.start })

	var text strings.Builder
	at := 0
	for _, c := range changes {
		text.WriteString(e.text[at:c.start] + c.text)
		at = c.end
	}
	body := []byte(addSlashes.Replace(text.String() + e.text[at:]))
	if e.isBase64 {
		body = base64.StdEncoding.AppendEncode(nil, body)
	}
	return body, nil
}
