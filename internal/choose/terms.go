package choose

import (
	"fmt"
	"slices"
	"strings"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/match"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// term tests letters, and remembers enough to say why a value of it matched none.
type term interface {
	test(deadletter.Letter) bool

	// found is true once each of its values has matched a letter.
	found() bool
	misses() []string
}

// listedMisses bounds the hints of one term.
const listedMisses = 10

// anyOf is a term that takes any of its values. The library's filter does the testing.
type anyOf struct {
	values  []string
	filter  func(values []string) deadletter.Filter
	missing []string

	// survey notes what a letter has while a value is missing, and explain tells it.
	survey  func(l deadletter.Letter, missing []string)
	explain func(value string) string
}

func (t *anyOf) test(l deadletter.Letter) bool {
	if !t.found() && t.survey != nil {
		t.survey(l, t.missing)
	}
	if !t.filter(t.values).Matches(l) {
		return false
	}
	t.missing = slices.DeleteFunc(t.missing, func(value string) bool { return len(t.values) == 1 || t.filter([]string{value}).Matches(l) })
	return true
}

func (t *anyOf) found() bool { return len(t.missing) == 0 }

func (t *anyOf) misses() (hints []string) {
	for _, value := range t.missing[:min(len(t.missing), listedMisses)] {
		hints = append(hints, t.explain(value))
	}
	if more := len(t.missing) - listedMisses; more > 0 {
		hints = append(hints, fmt.Sprintf("The same goes for %d more.", more))
	}
	return hints
}

// fieldTerm is for a field with few values, all of which a hint can show.
func fieldTerm(name string, values []string, filter func([]string) deadletter.Filter, field func(deadletter.Letter) string) *anyOf {
	var there census
	return &anyOf{
		values: values, missing: slices.Clone(values), filter: filter,
		survey: func(l deadletter.Letter, _ []string) { there.add(field(l)) },
		explain: func(value string) string {
			return fmt.Sprintf("No dead letter has the %s %q.%s", name, value, there.offer(value))
		},
	}
}

func reasonTerm(values []string) term {
	return fieldTerm("reason", values,
		func(v []string) deadletter.Filter { return deadletter.Filter{Reasons: as[millrace.Reason](v)} },
		func(l deadletter.Letter) string { return string(l.Reason) })
}

func categoryTerm(values []string) term {
	return fieldTerm("category", values,
		func(v []string) deadletter.Filter { return deadletter.Filter{Categories: as[millrace.Category](v)} },
		func(l deadletter.Letter) string { return string(l.Category) })
}

func handlerTerm(name string) term {
	return fieldTerm("handler", []string{name},
		func(v []string) deadletter.Filter { return deadletter.Filter{Handler: v[0]} },
		func(l deadletter.Letter) string { return l.Handler })
}

func as[T ~string](texts []string) []T {
	words := make([]T, len(texts))
	for i, text := range texts {
		words[i] = T(text)
	}
	return words
}

// lenientTerm is for a field with too many values to show. Its hint has what
// the first letter that came close says about the value.
func lenientTerm(what string, values []string, filter func([]string) deadletter.Filter, near func(value string, l deadletter.Letter) string) *anyOf {
	advice := map[string]string{}
	return &anyOf{
		values: values, missing: slices.Clone(values), filter: filter,
		survey: func(l deadletter.Letter, missing []string) {
			for _, value := range missing[:min(len(missing), listedMisses)] {
				if advice[value] == "" {
					advice[value] = near(value, l)
				}
			}
		},
		explain: func(value string) string {
			return fmt.Sprintf("No dead letter has %s %q.%s", what, value, advice[value])
		},
	}
}

func idTerm(ids []string) *anyOf {
	filter := func(v []string) deadletter.Filter { return deadletter.Filter{IDs: v} }
	return lenientTerm("the id or ref", ids, filter, func(id string, l deadletter.Letter) string {
		switch hex, bare := match.Hex(id), strings.ToLower(match.Bare(id)); {
		case hex != "" && strings.HasPrefix(l.Ref, hex):
			return fmt.Sprintf(" It is too short to stand for the ref %s: give more of that.", l.Ref)
		case len(hex) == match.CauseLength && l.Cause() == hex:
			return " It is a cause: give it as that."
		case len(l.ID) <= valueWidth && strings.HasPrefix(strings.ToLower(l.ID), bare):
			return fmt.Sprintf(" There is the id %q.", l.ID)
		}
		return ""
	})
}

func causeTerm(cause string) term {
	filter := func(v []string) deadletter.Filter { return deadletter.Filter{Cause: v[0]} }
	return withPatterns(lenientTerm("the cause", []string{cause}, filter, func(cause string, l deadletter.Letter) string {
		switch hex := match.Hex(cause); {
		case hex != "" && strings.HasPrefix(l.Ref, hex) && len(hex) > match.CauseLength:
			return " It is a ref: give it as an id."
		case match.Error(cause, l.ErrorText()):
			return " It is a part of some errors: give it as an error's text."
		}
		return ""
	}))
}

func errorTerm(text string) term {
	filter := func(v []string) deadletter.Filter { return deadletter.Filter{Error: v[0]} }
	return withPatterns(lenientTerm("an error with", []string{text}, filter, func(text string, l deadletter.Letter) string {
		switch bare, hex := match.Bare(text), match.Hex(text); {
		case bare != text && match.Error(bare, l.ErrorText()):
			return " Some have it without the quotes or spaces around it."
		case len(hex) == match.CauseLength && l.Cause() == hex:
			return " It is a cause: give it as that."
		}
		return ""
	}))
}

// withPatterns adds the errors of the first letters to a hint; those of all would slow each pass.
func withPatterns(t *anyOf) term {
	const sampled = 1000
	var there census
	survey, explain := t.survey, t.explain
	t.survey = func(l deadletter.Letter, missing []string) {
		if survey(l, missing); there.total < sampled {
			there.add(l.Pattern())
		}
	}
	t.explain = func(value string) string {
		if there.total == 0 {
			return explain(value)
		}
		return fmt.Sprintf("%s A frequent error is %q.", explain(value), there.values()[0])
	}
	return t
}

func headerTerm(typed string) term {
	header := match.ParseHeader(typed)
	within := match.Header{Name: header.Name, Text: "*" + strings.Trim(header.Text, "*") + "*", HasText: true}
	var names, values census
	var named, inWord bool
	return &anyOf{
		values: []string{typed}, missing: []string{typed},
		filter: func(v []string) deadletter.Filter { return deadletter.Filter{Headers: v} },
		survey: func(l deadletter.Letter, _ []string) {
			for value := range header.Values(l.Message) {
				named, inWord = true, inWord || within.In(l.Message)
				values.add(value)
			}
			if named {
				return
			}
			for name := range match.Headers(l.Message) {
				names.add(strings.TrimPrefix(name, "_amqp_"))
			}
		},
		explain: func(string) string {
			hint := fmt.Sprintf("No dead letter has %q in the header %q.", header.Text, header.Name)
			switch {
			case !named:
				return fmt.Sprintf("No dead letter has the header %q.%s", header.Name, names.offer(header.Name))
			case inWord:
				return fmt.Sprintf("%s Some have it inside a word, which %s=%s finds.", hint, header.Name, within.Text)
			}
			return hint + values.offer(header.Text)
		},
	}
}

// refsTerm is for exact letters, of which there may be a million.
type refsTerm struct {
	seen    map[string]bool
	missing int

	// only is set for a lone ref, which may come from a link that the first release made.
	only string
}

func newRefsTerm(refs []string) *refsTerm {
	t := &refsTerm{seen: make(map[string]bool, len(refs))}
	for _, ref := range refs {
		t.seen[match.Hex(ref)] = false
	}
	if t.missing = len(t.seen); len(refs) == 1 && len(match.Hex(refs[0])) == match.RefLength {
		t.only = match.Hex(refs[0])
	}
	return t
}

func (t *refsTerm) test(l deadletter.Letter) bool {
	ref := l.Ref
	if t.only != "" && hasRef(l, t.only) {
		ref = t.only
	}
	seen, wanted := t.seen[ref]
	if wanted && !seen {
		t.seen[ref] = true
		t.missing--
	}
	return wanted
}

// hasRef also knows the ref that the first release printed.
func hasRef(l deadletter.Letter, ref string) bool {
	l.ID = "" // a sender could make another letter's ref the id of its own
	return deadletter.Filter{IDs: []string{ref}}.Matches(l)
}

func (t *refsTerm) found() bool { return t.missing == 0 }

func (t *refsTerm) misses() []string {
	if t.found() {
		return nil
	}
	return []string{fmt.Sprintf("Not in the queue: %d of the %s asked for by ref.", t.missing, letters(len(t.seen)))}
}

// bodyTerm searches bodies, and knows which had no text to search.
type bodyTerm struct {
	text string
	hit  bool
}

func (t *bodyTerm) test(l deadletter.Letter) (ok, readable bool) {
	text, _, readable := l.Text()
	if !readable {
		text = string(l.Message.Payload)
	}
	ok = match.Body(t.text, text)
	t.hit = t.hit || ok
	return ok, readable
}

func (t *bodyTerm) misses() []string {
	switch bare := match.Bare(t.text); {
	case t.hit || t.text == "":
		return nil
	case bare != strings.TrimSpace(t.text):
		return []string{fmt.Sprintf("No dead letter has %q in its body. The quotes were searched for too.", t.text)}
	}
	return []string{fmt.Sprintf("No dead letter has %q in its body.", t.text)}
}
