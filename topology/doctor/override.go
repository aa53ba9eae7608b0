package doctor

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/management"
)

// finding is a hazard whose fix, if it has changes, is still to be written.
type finding struct {
	millrace.Hazard
	changes []change
}

// change is one to the policy, or the operator policy, that applies to a queue.
type change struct {
	queue    *queue
	operator bool
	key      string
	value    any // nil removes the key
}

// override is a policy that takes the place of another for some queues. Only one applies to
// a queue, so it carries the other's remaining keys. The other is left as it is, since
// queues that are not ours may rely on it.
type override struct {
	name, applyTo, pattern string
	operator               bool
	over                   *management.Policy // nil if none applied
	definition             management.Table
	queues                 []*queue
	placeholder            bool // its only key is a max-length that is as good as none
}

func (o override) command(v *vhost) string {
	verb, priority := "set_policy", int64(0)
	if o.operator {
		verb = "set_operator_policy"
	}
	if o.over != nil {
		priority = max(o.over.Priority+1, 0)
	}
	return command("rabbitmqctl", verb, "-p", v.name, "--apply-to", o.applyTo, "--priority", strconv.FormatInt(priority, 10), o.name, o.pattern, toJSON(o.definition))
}

// withFixes writes the fixes from all of a layout's changes together. So where two findings
// share a queue they give the same command, and the one does not undo the other.
func withFixes(v *vhost, l *layout, findings []finding) (hazards []millrace.Hazard) {
	var changes []change
	for _, f := range findings {
		changes = append(changes, f.changes...)
	}
	overrides := append(overridesFor(v, l, changes, false), overridesFor(v, l, changes, true)...)
	for _, f := range findings {
		var commands []string
		var placeholder bool
		for _, o := range overrides {
			if slices.ContainsFunc(f.changes, func(c change) bool { return c.operator == o.operator && slices.Contains(o.queues, c.queue) }) {
				commands, placeholder = append(commands, o.command(v)), placeholder || o.placeholder
			}
		}
		if placeholder {
			f.Text += fmt.Sprintf("; the fix's %s is a placeholder, since the broker refuses an empty policy: "+
				"it leaves its queues with none of this policy's limits", setting(keyMaxLength, noLimit))
		}
		if len(commands) > 0 {
			f.Fix = strings.Join(commands, " && ")
		}
		hazards = append(hazards, f.Hazard)
	}
	return hazards
}

func overridesFor(v *vhost, l *layout, changes []change, operator bool) (overrides []override) {
	for _, q := range l.queues {
		over := q.policyOf(operator)
		// Side queues share their changes, which makes for fewer policies.
		shares := func(c change) bool {
			return c.operator == operator && (c.queue == q || isSide(q) && isSide(c.queue) && c.queue.Type == q.Type && c.queue.policyOf(operator) == over && over != nil)
		}
		cured, changed := management.Table{}, false
		maps.Copy(cured, definition(over))
		for _, c := range changes {
			if shares(c) {
				if cured[c.key], changed = c.value, true; c.value == nil {
					delete(cured, c.key)
				}
			}
		}
		if !changed {
			continue
		}
		placeholder := fillIfEmpty(cured, q, operator)
		i := slices.IndexFunc(overrides, func(o override) bool { return o.over == over && toJSON(o.definition) == toJSON(cured) })
		if i < 0 {
			i, overrides = len(overrides), append(overrides, override{applyTo: "queues", operator: operator, over: over, definition: cured})
		}
		overrides[i].queues = append(overrides[i].queues, q)
		overrides[i].placeholder = overrides[i].placeholder || placeholder
	}

	for i := range overrides {
		o := &overrides[i]
		o.name, o.pattern = v.newPolicyName(l.name), exactly(namesOf(o.queues)...)
		if l.ladder != nil && coversPrefix(v, l, o.queues) {
			o.pattern = ladderPattern(l) // for the queues that it has yet to declare
		}
	}
	return overrides
}

// fillIfEmpty adds a key that changes nothing, since the broker refuses a policy with none.
// It reports whether that key is a max-length, which a reader could take for advice.
func fillIfEmpty(cured management.Table, q *queue, operator bool) (placeholder bool) {
	switch {
	case len(cured) > 0:
	case !operator && q.Arguments["x-"+keyOverflow] == rejectPublish:
		cured[keyOverflow] = rejectPublish
	default:
		cured[keyMaxLength], placeholder = noLimit, true
	}
	return placeholder
}

func coversPrefix(v *vhost, l *layout, queues []*queue) bool {
	return !slices.ContainsFunc(v.namesWithPrefix(l.name+"."), func(name string) bool {
		return !v.queues[name].Exclusive && !slices.Contains(queues, v.queues[name])
	})
}

func ladderPattern(l *layout) string { return "^" + regexp.QuoteMeta(l.name+".") }

// newPolicyName returns a name that no other fix of this check has, and no policy on the
// broker: not even an earlier fix, which may cover other queues.
func (v *vhost) newPolicyName(subject string) string {
	first := "millrace-" + strings.TrimPrefix(subject, "millrace.")
	name := first
	for n := 2; slices.Contains(v.proposed, name) || policyNamed(v.policies, name) != nil || policyNamed(v.operatorPolicies, name) != nil; n++ {
		name = first + "-" + strconv.Itoa(n)
	}
	v.proposed = append(v.proposed, name)
	return name
}
