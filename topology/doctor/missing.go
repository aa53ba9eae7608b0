package doctor

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/topology"
)

// checkMissing makes one finding of what the plan can put back, and one of each part that others must.
func checkMissing(v *vhost, l *layout) (hazards []millrace.Hazard) {
	report := func(kind millrace.HazardKind, severity millrace.Severity, fix, format string, args ...any) {
		hazards = append(hazards, millrace.Hazard{Kind: kind, Severity: severity, Queue: l.name, Fix: fix, Text: fmt.Sprintf(format, args...)})
	}
	var absent topology.Plan
	var foreignExchanges []string
	for _, q := range l.required.Queues {
		switch {
		case v.queues[q.Name] != nil:
		case q.Existing:
			report(millrace.HazardMissing, critical, "check the name and the vhost, or start the service that declares it",
				"queue %q is missing from vhost %q, so messages and retries for it cannot be delivered", q.Name, v.name)
			return hazards
		default:
			absent.Queues = append(absent.Queues, q)
		}
	}
	for _, e := range l.required.Exchanges {
		switch {
		case v.exchanges[e.Name].Name != "":
		case e.Existing:
			foreignExchanges = append(foreignExchanges, e.Name)
			report(millrace.HazardBinding, critical, "have its owner declare it; a running consumer then binds its queue again",
				"exchange %q is missing, so %q gets nothing from it", e.Name, l.name)
		default:
			absent.Exchanges = append(absent.Exchanges, e)
		}
	}
	for _, b := range l.required.Bindings {
		// A binding goes with either of its ends, which is known even if the bindings are not.
		gone := v.exchanges[b.Exchange].Name == "" || b.Queue != "" && v.queues[b.Queue] == nil
		if (gone || v.bindings != nil && !v.hasBinding(b)) && !slices.Contains(foreignExchanges, b.Exchange) {
			absent.Bindings = append(absent.Bindings, b)
		}
	}
	if parts := describe(absent); parts != "" {
		kind := millrace.HazardBinding
		if len(absent.Queues) > 0 {
			kind = millrace.HazardMissing
		}
		report(kind, criticalIf(!healsItself(absent)), importCommand(v.name, absent), "the broker lacks %s: %s", parts, consequence(l, absent))
		return hazards
	}

	for _, q := range l.queues {
		exchange, _ := q.Arguments["x-"+keyDeadLetterExchange].(string)
		_, isCopies := copiesOf(q) // it has the role of a work queue if it was named as one
		if q.role == topology.RoleWork && !isCopies && exchange != "" && v.bindings != nil && !leadsAnywhere(v, q, exchange) {
			report(millrace.HazardBinding, criticalIf(q.isOurs()), "declare the exchange and bind a queue to it; a service does so for its own when it starts",
				"%q dead-letters to exchange %q, which leads to no queue, so what the broker takes out of it is stuck or lost", q.Name, exchange)
		}
	}
	return hazards
}

func leadsAnywhere(v *vhost, q *queue, name string) bool {
	e := v.exchanges[name]
	key, _ := q.Arguments["x-"+keyDeadLetterKey].(string)
	return e.Arguments[keyAlternateExchange] != nil ||
		slices.ContainsFunc(v.bindings[name], func(b management.Binding) bool { return routes(e.Type, b.Key, key) })
}

func (v *vhost) hasBinding(want topology.PlannedBinding) bool {
	return slices.ContainsFunc(v.bindings[want.Exchange], func(b management.Binding) bool {
		if b.Destination != cmp.Or(want.Queue, want.ToExchange) || (b.DestinationType == "queue") != (want.Queue != "") {
			return false
		}
		switch topology.ExchangeKind(v.exchanges[want.Exchange].Type) {
		case topology.Fanout:
			return true
		case topology.Headers:
			return len(want.Arguments)+len(b.Arguments) == 0 || toJSON(b.Arguments) == toJSON(want.Arguments)
		default:
			return b.Key == want.Key
		}
	})
}

// healsItself reports whether only queues are missing that a consumer declares when it needs them.
func healsItself(absent topology.Plan) bool {
	return len(absent.Exchanges)+len(absent.Bindings) == 0 &&
		!slices.ContainsFunc(absent.Queues, func(q topology.PlannedQueue) bool { return q.Role == topology.RoleWork })
}

func consequence(l *layout, absent topology.Plan) string {
	switch {
	case l.ladder != nil:
		return "delayed messages are stuck, early or lost"
	case healsItself(absent):
		return "failed messages wait in the consumer unless it may declare that"
	case slices.ContainsFunc(absent.Bindings, func(b topology.PlannedBinding) bool { return b.Queue != l.work.Layout.DeadLetter.Queue }),
		slices.ContainsFunc(absent.Queues, func(q topology.PlannedQueue) bool { return q.Role == topology.RoleWork }):
		return "messages do not reach the work queue, and are lost unless their publisher notices"
	default:
		return "dead letters have nowhere to go"
	}
}

func describe(absent topology.Plan) string {
	var parts, queues, exchanges []string
	for _, q := range absent.Queues {
		queues = append(queues, q.Name)
	}
	for _, e := range absent.Exchanges {
		exchanges = append(exchanges, e.Name)
	}
	if len(queues) > 0 {
		parts = append(parts, "queue "+listed(queues))
	}
	if len(exchanges) > 0 {
		parts = append(parts, "exchange "+listed(exchanges))
	}
	for i, b := range absent.Bindings {
		if i == 3 {
			parts = append(parts, fmt.Sprintf("%d more", len(absent.Bindings)-i))
			break
		}
		part := fmt.Sprintf("the binding from exchange %q to %q", b.Exchange, cmp.Or(b.Queue, b.ToExchange))
		if b.Key != "" {
			part += fmt.Sprintf(" with key %q", b.Key)
		}
		parts = append(parts, part)
	}
	return joined(parts)
}

// importCommand declares a plan by way of the broker's definitions, which can state any argument.
func importCommand(vhost string, plan topology.Plan) string {
	definitions := map[string][]map[string]any{}
	add := func(list string, arguments, item map[string]any) {
		if item["vhost"], item["arguments"] = vhost, arguments; arguments == nil {
			item["arguments"] = struct{}{}
		}
		definitions[list] = append(definitions[list], item)
	}
	for _, q := range plan.Queues {
		add("queues", q.Arguments, map[string]any{"name": q.Name, "durable": true, "auto_delete": false})
	}
	for _, e := range plan.Exchanges {
		var arguments map[string]any
		if e.Alternate != "" {
			arguments = map[string]any{keyAlternateExchange: e.Alternate}
		}
		add("exchanges", arguments, map[string]any{"name": e.Name, "type": e.Kind, "durable": true, "auto_delete": false})
	}
	for _, b := range plan.Bindings {
		item := map[string]any{"source": b.Exchange, "destination": b.Queue, "destination_type": "queue", "routing_key": b.Key}
		if b.ToExchange != "" {
			item["destination"], item["destination_type"] = b.ToExchange, "exchange"
		}
		add("bindings", b.Arguments, item)
	}
	return command("printf", "%s", toJSON(definitions)) + " | rabbitmqctl import_definitions"
}
