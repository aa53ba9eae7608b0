package doctor

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/topology"
)

// checkPolicies makes one finding of all that a policy does to a layout.
func checkPolicies(v *vhost, l *layout, b *Broker) (found []finding) {
	for _, operator := range []bool{false, true} {
		var policies []*management.Policy
		for _, q := range l.queues {
			if p := q.policyOf(operator); p != nil {
				addOnce(&policies, p)
			}
		}
		for _, p := range policies {
			if f := checkPolicy(v, l, p, operator); len(f.changes) > 0 {
				found = append(found, f)
			}
		}
	}
	for _, q := range l.queues {
		if (q.role == roleCopies || q.role == roleSink) && q.deadLetters() && !q.hasArgument(keyDeadLetterExchange) && !l.hasOlderPublishers(v) {
			b.note("A publisher of an earlier release, or with Ladder.Existing, would leave copies from ladder %q in the dead-letter exchange that a policy names", l.name)
		}
	}
	return found
}

func checkPolicy(v *vhost, l *layout, p *management.Policy, operator bool) finding {
	f := finding{Hazard: millrace.Hazard{Kind: millrace.HazardPolicy, Severity: warning, Queue: l.name}}
	var keys []string
	for _, key := range slices.Sorted(maps.Keys(p.Definition)) {
		var effects []string
		affected := map[string][]string{}
		for _, q := range l.queues {
			if q.policyOf(operator) != p || q.Type == "stream" {
				continue
			}
			h := harmOf(v, l, q, operator, key)
			if h.severity == "" {
				continue
			}
			f.Severity = criticalIf(f.Severity == critical || h.severity == critical)
			addOnce(&effects, h.text)
			affected[h.text] = append(affected[h.text], q.Name)
			if h.key == "" {
				h.key = key
			}
			f.changes = append(f.changes, change{queue: q, operator: operator, key: h.key, value: h.value})
		}
		for i, text := range effects {
			effects[i] = fmt.Sprintf("%s (%s)", text, listed(affected[text]))
		}
		if len(effects) > 0 {
			keys = append(keys, fmt.Sprintf("%s, which %s", setting(key, p.Definition[key]), strings.Join(effects, ", and ")))
		}
	}
	f.Text = fmt.Sprintf("policy %q has %s", p.Name, strings.Join(keys, "; and "))
	if operator {
		f.Text = "operator " + f.Text
	}
	return f
}

func setting(key string, value any) string {
	if text, ok := value.(string); ok {
		return fmt.Sprintf("%s: %q", key, text)
	}
	if n, ok := value.(float64); ok && (key == keyTTL || key == keyExpires) {
		return fmt.Sprintf("%s: %s (%v)", key, toJSON(n), millis(int64(n)))
	}
	return key + ": " + toJSON(value)
}

// checkDeliveryLimits is for the limits that no policy has set.
func checkDeliveryLimits(v *vhost, l *layout) (found []finding) {
	for _, q := range l.queues {
		h := harmOfDeliveryLimit(q)
		if !q.isQuorum() || q.isOurs() || h.severity == "" {
			continue
		}
		f := finding{Hazard: millrace.Hazard{Kind: millrace.HazardDeliveryLimit, Severity: h.severity, Queue: l.name}}
		own, hasOwn := q.Arguments.Number("x-" + keyDeliveryLimit)
		switch {
		case !hasOwn && v.version.atLeast(4, 0) && definition(q.policy)[keyDeliveryLimit] == nil && definition(q.operator)[keyDeliveryLimit] == nil:
			f.Text = fmt.Sprintf("%q is a quorum queue with RabbitMQ 4's default delivery limit of 20, which %s", q.Name, h.text)
			f.changes = []change{{queue: q, key: keyDeliveryLimit, value: noLimit}}
		// With somewhere for the messages to go, a limit of its own is its owner's choice.
		case hasOwn && own >= 0 && own < ampleDeliveries && h.severity == critical, own < 0 && !v.version.atLeast(4, 0):
			f.Text = fmt.Sprintf("%q has x-delivery-limit %d, which %s", q.Name, own, h.text)
			if own < 0 {
				f.Text += "; RabbitMQ 3 takes a negative limit for 0"
			}
			f.Fix = fmt.Sprintf("no policy can raise it: let the queue run empty, delete it, and declare it with x-delivery-limit %d", noLimit)
		default:
			continue
		}
		found = append(found, f)
	}
	return found
}

// checkExchangePolicies leaves out the exchanges that feed a work queue, whose routing is their owner's choice.
func checkExchangePolicies(v *vhost, l *layout) (hazards []millrace.Hazard) {
	var policies []*management.Policy
	under := map[*management.Policy][]string{}
	for _, name := range l.exchanges {
		if p := policyNamed(v.policies, v.exchanges[name].Policy); p != nil {
			addOnce(&policies, p)
			under[p] = append(under[p], name)
		}
	}
	for _, p := range policies {
		var effects []string
		cured := maps.Clone(p.Definition)
		// A ladder's exchanges have an alternate exchange of their own, or route everything.
		if alternate, _ := cured[keyAlternateExchange].(string); l.ladder == nil && alternate != "" && v.exchanges[alternate].Name != "" &&
			v.exchanges[under[p][0]].Arguments[keyAlternateExchange] == nil {
			effects = append(effects, setting(keyAlternateExchange, alternate)+", which takes the dead letters if their queue is deleted, so that it is not declared again")
			delete(cured, keyAlternateExchange)
		}
		for _, key := range []string{keyUpstream, keyUpstreamSet} {
			if cured[key] != nil {
				effects = append(effects, setting(key, cured[key])+", which copies another broker's dead letters or delayed messages here, so that they can run twice")
				delete(cured, key)
			}
		}
		if len(effects) == 0 {
			continue
		}
		if len(cured) == 0 { // which the broker refuses; an exchange that does not exist is as good as none
			cured[keyAlternateExchange] = "millrace.none"
		}
		pattern := exactly(under[p]...)
		if l.ladder != nil && len(under[p]) == len(l.exchanges) {
			pattern = ladderPattern(l)
		}
		o := override{name: v.newPolicyName(l.name + "-exchanges"), applyTo: "exchanges", pattern: pattern, over: p, definition: cured}
		hazards = append(hazards, millrace.Hazard{
			Kind: millrace.HazardPolicy, Severity: warning, Queue: l.name, Fix: o.command(v),
			Text: fmt.Sprintf("policy %q has %s (exchange %s)", p.Name, strings.Join(effects, "; and "), listed(under[p])),
		})
	}
	return hazards
}

// isSide reports whether the queue is Millrace's own affair, and not the application's.
func isSide(q *queue) bool { return q.role != topology.RoleWork }
