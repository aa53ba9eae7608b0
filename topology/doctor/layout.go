package doctor

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

const defaultHandlerTimeout = 30 * time.Second

// The ends of side queues' names.
var (
	retrySuffix = regexp.MustCompile(`\.retry(\.\d+(ns|ms|s|m|h))?$`)
	sideSuffix  = regexp.MustCompile(retrySuffix.String() + `|\.(dlq|suspects|notes)$`)
)

// layout is a work queue with its side queues, or a ladder. Hazards are grouped by it.
type layout struct {
	name      string
	queues    []*queue      // those that exist, and that no earlier layout has claimed
	exchanges []string      // its own: not those that feed a work queue
	required  topology.Plan // what must exist

	work   Queue            // zero for a ladder
	ladder *topology.Ladder // nil for a work queue
}

func (l *layout) claim(q *queue, role topology.Role) {
	if q != nil && q.role == "" {
		q.role, l.queues = role, append(l.queues, q)
	}
}

// findLayouts gives each queue that is to be examined its role.
func findLayouts(v *vhost, config Config) (layouts []*layout) {
	for _, name := range v.namesWithPrefix(wire.RatePrefix) {
		q := v.queues[name]
		named := slices.ContainsFunc(config.Queues, func(q Queue) bool { return q.Layout.Name == name })
		if q.isOurs() && q.is(keyDeadLetterKey, wire.RateNowhere) && (named || len(config.Queues) == 0) {
			l := &layout{name: name}
			l.claim(q, topology.RoleRate)
			layouts = append(layouts, l)
		}
	}
	for _, q := range config.Queues {
		if found := v.queues[q.Layout.Name]; !q.isDeadLettersOnly() && (found == nil || found.role != topology.RoleRate) {
			layouts = append(layouts, workLayout(v, q))
		}
	}
	layouts = append(layouts, findLadders(v, config)...)
	for _, q := range config.Queues {
		if q.isDeadLettersOnly() {
			l := &layout{name: q.Layout.DeadLetter.Queue}
			l.claim(v.queues[l.name], topology.RoleDeadLetter)
			layouts = append(layouts, l)
		}
	}
	if len(config.Queues) > 0 {
		return layouts
	}
	for _, name := range workQueueNames(v) {
		if q := v.queues[name]; q == nil || q.role == "" { // else a priority level
			layouts = append(layouts, workLayout(v, Queue{Layout: topology.Queue{Name: name}, Discover: true}))
		}
	}
	for _, name := range v.queueNames {
		if q := v.queues[name]; q.isOurs() && q.role == "" {
			l := &layout{name: name}
			l.claim(q, roleByItself(q))
			layouts = append(layouts, l)
		}
	}
	return layouts
}

// workQueueNames goes by the queues that Millrace has declared. A work queue that is gone
// is among them if a retry queue still has messages for it.
func workQueueNames(v *vhost) (names []string) {
	for _, q := range v.queues {
		work := sideSuffix.ReplaceAllString(q.Name, "")
		switch {
		case !q.isOurs() || q.role != "":
		case work == q.Name && q.hasArgument(keyDeadLetterExchange),
			work != q.Name && v.queues[work] != nil,
			retrySuffix.MatchString(q.Name) && q.messages() > 0:
			names = append(names, work)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// roleByItself is for a queue that no work queue leads to.
func roleByItself(q *queue) topology.Role {
	switch {
	case retrySuffix.MatchString(q.Name):
		return topology.RoleRetry
	case strings.HasSuffix(q.Name, ".suspects"):
		return topology.RoleSuspects
	case strings.HasSuffix(q.Name, ".notes"):
		return topology.RoleNotes
	case q.Arguments["x-single-active-consumer"] == true:
		return roleCron
	default:
		return topology.RoleDeadLetter
	}
}

func workLayout(v *vhost, work Queue) *layout {
	work.Layout, work.HandlerTimeout = work.Layout.WithDefaults(), cmp.Or(work.HandlerTimeout, defaultHandlerTimeout)
	l, named := &layout{name: work.Layout.Name, work: work}, v.queues[work.Layout.Name]
	// Every work queue that Millrace gives a delivery limit has a dead-letter exchange too.
	if named != nil && named.isOurs() && !named.hasArgument(keyDeadLetterExchange) && named.Arguments["x-single-active-consumer"] == true &&
		v.queues[work.Layout.DeadLetter.Queue] == nil {
		l.claim(named, roleCron)
		return l
	}

	for _, level := range levelsOf(v, work) {
		l.claim(v.queues[level.Name], topology.RoleWork)
		l.claim(v.queues[level.SuspectsQueue()], topology.RoleSuspects)
		l.claim(v.queues[level.NotesQueue()], topology.RoleNotes)
		// Those for delays that are no longer in use may still hold messages.
		for _, name := range v.namesWithPrefix(level.Name + ".retry") {
			if retrySuffix.ReplaceAllString(name, "") == level.Name {
				l.claim(v.queues[name], topology.RoleRetry)
			}
		}
	}
	l.claim(v.queues[work.Layout.DeadLetter.Queue], topology.RoleDeadLetter)
	l.exchanges = []string{work.Layout.DeadLetter.Exchange}
	if named != nil && named.isOurs() && named.hasArgument(keyDeadLetterExchange) && named.parks() {
		for _, name := range v.targets(named) {
			if target := v.queues[name]; target != nil && target.isOurs() && !target.hasArgument(keyDeadLetterExchange) {
				l.claim(target, topology.RoleDeadLetter)
			}
		}
	}
	l.required = required(v, work)
	return l
}

func (v *vhost) namesWithPrefix(prefix string) []string {
	start, _ := slices.BinarySearch(v.queueNames, prefix)
	end := start
	for end < len(v.queueNames) && strings.HasPrefix(v.queueNames[end], prefix) {
		end++
	}
	return v.queueNames[start:end]
}

// levelsOf tells a priority level from a work queue of that name by its having no dead-letter queue of its own.
func levelsOf(v *vhost, work Queue) []topology.Queue {
	if !work.Discover || work.Layout.Priorities {
		return work.Layout.Levels()
	}
	work.Layout.Priorities = true
	return slices.DeleteFunc(work.Layout.Levels(), func(level topology.Queue) bool {
		return level.Name != work.Layout.Name && (v.queues[level.Name] == nil || v.queues[level.Name+".dlq"] != nil || v.queues[level.Name+".suspects"] == nil)
	})
}

// required returns the part of the plan that is missed if it is not there.
func required(v *vhost, work Queue) topology.Plan {
	plan, _ := work.Layout.Plan() // a name that was found on the broker may leave no room for a suffix
	dead, named := work.Layout.WithDefaults().DeadLetter, v.queues[work.Layout.Name]
	needsDeadLetters := !work.Discover || v.queues[dead.Queue] != nil && v.exchanges[dead.Exchange].Type == string(dead.Kind) ||
		named != nil && named.isOurs() && named.Arguments["x-"+keyDeadLetterExchange] == dead.Exchange && len(v.targets(named)) == 0
	plan.Queues = slices.DeleteFunc(plan.Queues, func(q topology.PlannedQueue) bool {
		switch q.Role {
		case topology.RoleWork:
			return false
		case topology.RoleDeadLetter:
			return !needsDeadLetters
		case topology.RoleSuspects:
			return work.Discover || work.Layout.Declare == topology.VerifyOnly // the subscriber can do without
		default:
			return work.Discover
		}
	})
	for i, q := range plan.Queues {
		// With only a name, the arguments would be a guess.
		plan.Queues[i].Existing = q.Existing || work.Discover && q.Role == topology.RoleWork
	}
	if !needsDeadLetters {
		plan.Exchanges = slices.DeleteFunc(plan.Exchanges, func(e topology.PlannedExchange) bool { return e.Name == dead.Exchange })
		plan.Bindings = slices.DeleteFunc(plan.Bindings, func(b topology.PlannedBinding) bool { return b.Queue == dead.Queue })
	}
	return plan
}
