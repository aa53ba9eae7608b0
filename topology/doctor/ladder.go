package doctor

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

// noLevel is the top of a ladder whose declaration stopped short of its first level.
const noLevel = -1

var levelName = regexp.MustCompile(`^(.+)\.([12]?\d)$`)

// levelOf recognises a level by its name and by where it leads.
func levelOf(q *queue) (ladder string, level int, ok bool) {
	parts := levelName.FindStringSubmatch(q.Name)
	if parts == nil || !q.isOurs() {
		return "", 0, false
	}
	level, _ = strconv.Atoi(parts[2])
	return parts[1], level, q.Arguments["x-"+keyDeadLetterExchange] == wire.LadderLevel(parts[1], level-1)
}

// copiesOf recognises a ladder's queue for copies by the exchange that it dead-letters to,
// which is never declared.
func copiesOf(q *queue) (ladder string, ok bool) {
	ladder, ok = strings.CutSuffix(wire.Text(q.Arguments["x-"+keyDeadLetterExchange]), ".nowhere")
	return ladder, ok && q.isOurs() && (q.Name == ladder+".copies" || q.Name == ladder+".drop")
}

// findLadders returns the config's if it exists, and all others too unless queues are named.
func findLadders(v *vhost, config Config) (layouts []*layout) {
	own, top := config.Ladder.WithDefaults(), map[string]int{}
	var names []string
	for _, q := range v.queues {
		name, level, ok := levelOf(q)
		if !ok {
			level = noLevel
			name, ok = copiesOf(q)
		}
		if ok && !strings.HasSuffix(name, ".spare") && (name == own.Name || len(config.Queues) == 0) {
			if highest, seen := top[name]; !seen || level > highest {
				top[name] = level
			}
			addOnce(&names, name)
		}
	}
	// One ladder's name may start with another's, so the longest takes its queues first.
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(len(b)-len(a), cmp.Compare(a, b)) })
	for _, name := range names {
		ladder := topology.Ladder{Name: name}
		if name == own.Name {
			ladder = own
		}
		layouts = append(layouts, ladderLayout(v, ladder, top[name]))
	}
	return layouts
}

func ladderLayout(v *vhost, ladder topology.Ladder, top int) *layout {
	l := &layout{name: ladder.Name, ladder: &ladder}
	for _, name := range v.namesWithPrefix(ladder.Name + ".") {
		switch q := v.queues[name]; {
		case !q.isOurs():
		case name == ladder.OrphansQueue():
			l.claim(q, roleOrphans)
		case q.Arguments["x-"+keyDeadLetterStrategy] == atLeastOnce:
			l.claim(q, topology.RoleDelay)
		case q.Arguments["x-"+keyTTL] == 1.0:
			l.claim(q, roleSink)
		case q.hasArgument(keyTTL):
			l.claim(q, roleCopies)
		}
	}

	if top == noLevel {
		return l // no message can wait in it, and the next publisher declares the rest
	}

	// An earlier release declares only what an Existing ladder has.
	ladder.Existing = ladder.Existing || v.exchanges[wire.LadderLeave(ladder.Name)].Name == ""
	l.required, _ = ladder.Plan(topology.DelayUnit << top) // its name was valid when it was declared
	for _, e := range l.required.Exchanges {
		l.exchanges = append(l.exchanges, e.Name)
	}
	return l
}

// hasOlderPublishers reports whether the ladder is known to serve publishers that use no exit
// queues. Theirs are the copies in the sent queue.
func (l *layout) hasOlderPublishers(v *vhost) bool {
	sent := v.queues[topology.Ladder{Name: l.name, Existing: true}.SentQueue()]
	return l.ladder.Existing || sent != nil && sent.messages() > 0
}
