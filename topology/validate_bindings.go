package topology

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
)

func (v *validator) checkBindings() {
	dead := v.queue.DeadLetter
	kinds := map[string]ExchangeKind{dead.Exchange: dead.Kind}
	existing := map[string]bool{dead.Exchange: false}
	for i, b := range v.queue.Bindings {
		field := fmt.Sprintf("Bindings[%d]", i)
		if b.Exchange == "" {
			v.fail(field+".Exchange", "is empty: name an exchange, or remove the binding (the default exchange needs none)")
			continue
		}
		if !v.checkName(field+".Exchange", b.Exchange) || !v.checkName(field+".Key", b.Key) {
			continue
		}
		v.checkMatch(field, b)
		if other, seen := existing[b.Exchange]; seen && other != b.Existing {
			v.fail(field+".Existing", "is %t, but DeadLetter or another binding says otherwise of exchange %q: make them agree", b.Existing, b.Exchange)
			continue
		}
		existing[b.Exchange] = b.Existing
		if kind, seen := kinds[b.Exchange]; seen && kind != b.Kind {
			v.fail(field+".Kind", "is %s, but DeadLetter or another binding makes %q a %s exchange: use one kind", cmp.Or(b.Kind, "empty"), b.Exchange, cmp.Or(kind, "kindless"))
			continue
		}
		kinds[b.Exchange] = b.Kind
		if b.Exchange == dead.Exchange && b.receives(dead.Key) {
			v.fail(field, "would route the queue's dead letters back to it: change the binding, DeadLetter.Exchange or DeadLetter.Key")
		}
	}
}

func (v *validator) checkMatch(field string, b Binding) {
	if b.Kind != Headers && (len(b.Headers) > 0 || b.MatchAny) {
		v.fail(field+".Kind", "is %s, which ignores Headers and MatchAny: set it to Headers, or remove them", cmp.Or(b.Kind, "empty"))
		return
	}
	if b.Existing {
		v.checkHeaders(field, b)
		v.checkValues(field+".Arguments", b.Arguments)
		return
	}
	if len(b.Arguments) > 0 {
		v.fail(field+".Arguments", "are for an exchange that others declare: set Existing, or use Headers")
	}
	switch b.Kind {
	case Direct:
	case Topic:
		if b.Key == "" {
			v.fail(field+".Key", `is empty: give a pattern, "#" for every message, or set Kind if this is not a topic exchange`)
		}
	case Fanout, Headers:
		if b.Key != "" {
			v.fail(field+".Key", "is ignored by a %s exchange: remove it, or use Topic or Direct", b.Kind)
		}
		v.checkHeaders(field, b)
	default:
		v.fail(field+".Kind", "is %q: use Topic, Direct, Fanout or Headers, or set Existing for a plugin's exchange", b.Kind)
	}
}

func (v *validator) checkHeaders(binding string, b Binding) {
	if b.MatchAny && len(b.Headers) == 0 {
		v.fail(binding+".MatchAny", "matches nothing without Headers: add some, or remove it")
	}
	if _, own := b.Headers[argMatch]; own {
		v.fail(fmt.Sprintf("%s.Headers[%q]", binding, argMatch), "is set by Millrace: remove it, and use MatchAny")
	}
	v.checkValues(binding+".Headers", b.Headers)
}

func (v *validator) checkValues(table string, values map[string]any) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		field := fmt.Sprintf("%s[%q]", table, name)
		switch value := values[name]; {
		case len(name) > maxNameBytes:
			v.fail(field, "has a name of %d bytes: shorten it to %d", len(name), maxNameBytes)
		case !isMatchable(value):
			v.fail(field, "is %v (%T): use a string, a bool, a signed integer or a finite float", value, value)
		}
	}
}

func isMatchable(value any) bool {
	switch value := value.(type) {
	case string, bool, int, int8, int16, int32, int64:
		return true
	case float32:
		return isMatchable(float64(value))
	case float64:
		return !math.IsNaN(value) && !math.IsInf(value, 0)
	default:
		return false
	}
}
