package survey

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// State is one queue. Its Messages are those that are ready.
type State struct {
	topology.QueueState

	// Held counts the messages that are not ready: those that a consumer or a reader has, or in
	// a retry queue, those that are due and on their way. It is 0 where nothing tells of them.
	Held int

	// Unknown says that the broker gave no numbers that can be believed.
	Unknown bool
}

// Depth counts all that the queue is known to have.
func (s State) Depth() int { return s.Messages + s.Held }

// Entry is a dead-letter queue with one of its work queues, or with none if none is known.
type Entry struct {
	// Layout has the names of the two. Its Name is empty if there is no work queue.
	Layout topology.Queue

	// IsNamed is false for an entry that the API found.
	IsNamed bool

	// Queues are the work queue and its priority levels, then its side queues, and the
	// dead-letter queue last. Without the API, retry queues that are not found are among them.
	Queues []State

	// IsShared says that other work queues may use the dead-letter queue, so that its depth is not
	// this one's alone. Users are all that are known to, this one included.
	IsShared bool
	Users    []string

	// Holder is whoever has the dead-letter queue's lock.
	Holder *deadletter.Holder

	// MayHoldMore says that a reader or a consumer may have dead letters that are not counted.
	MayHoldMore bool

	// IsLosing says that a policy has the broker delete dead letters.
	IsLosing bool

	// isGuessed says that the retry queues are those of the default delays, and a service may have more.
	isGuessed bool

	isForeign bool // the API shows that Millrace has declared none of its queues
}

// Name is the work queue's, or else the dead-letter queue's.
func (e Entry) Name() string { return cmp.Or(e.Layout.Name, e.Dead().Name) }

// Opening is the layout with which to read the dead letters. It leaves the usual name of their
// queue unsaid, since a queue whose name is given is taken for a shared one. What the API knows
// of other users plays no part: the dlq commands, which do not ask it, must choose alike.
func (e Entry) Opening() topology.Queue {
	if e.Layout.DeadLetter.Queue == affixes[0].add(e.Layout.Name) {
		e.Layout.DeadLetter.Queue = ""
	}
	return e.Layout
}

// Dead returns the dead-letter queue.
func (e Entry) Dead() State { return e.Queues[len(e.Queues)-1] }

// Work adds up the priority levels. Its Consumers are those of the level that has fewest.
func (e Entry) Work() (total State) {
	for i, s := range e.Queues {
		switch {
		case s.Role != topology.RoleWork:
		case i == 0:
			total = s
		default:
			total.Messages, total.Held, total.Consumers = total.Messages+s.Messages, total.Held+s.Held, min(total.Consumers, s.Consumers)
			total.Exists, total.Unknown = total.Exists && s.Exists, total.Unknown || s.Unknown
		}
	}
	return total
}

// Retrying counts what waits in the retry queues. That is not known to be all if none was
// found, if one is missing or did not answer, or if neither the API nor the user gave the delays.
func (e Entry) Retrying() (n int, isKnown bool) {
	found, isWhole := false, true
	for _, s := range e.Queues {
		if s.Role == topology.RoleRetry {
			n, found, isWhole = n+s.Depth(), true, isWhole && s.Exists && !s.Unknown
		}
	}
	return n, found && isWhole && !e.isGuessed
}

func (t *taking) findEntries() error {
	type pair struct{ work, dlq string }
	seen, users := map[pair]bool{}, map[string][]string{}
	add := func(layout topology.Queue, isNamed bool) error {
		dlq := layout.DeadLetter.Queue
		if !isNamed && seen[pair{layout.Name, dlq}] {
			return nil
		}
		seen[pair{layout.Name, dlq}] = true
		e := Entry{Layout: layout, IsNamed: isNamed}
		e.isGuessed = !t.isComplete() && len(layout.Retry.Delays) == 0 && layout.Retry.Layout != topology.RetryByReject
		if q := t.vhost.queues[dlq]; q != nil {
			if _, known := users[dlq]; !known {
				users[dlq] = t.roles.usersOf(q)
			}
			e.Users, e.IsLosing = users[dlq], q.losesMessages()
		}
		// A service that parks by publishing leaves no trace on the broker, so a name that is not
		// its work queue's own is trusted only if that queue is the one known user.
		owner, _, _ := workOf(dlq)
		isOnlyUser := slices.Equal(e.Users, []string{layout.Name})
		e.IsShared = layout.Name != "" && !isOnlyUser && (len(e.Users) > 0 || owner != layout.Name)
		err := t.addQueues(&e)
		e.isForeign = !slices.ContainsFunc(e.Queues, func(s State) bool { return t.vhost.has(s.Name) && t.vhost.queues[s.Name].isOurs() })
		t.Entries = append(t.Entries, e)
		return err
	}

	for _, layout := range t.Queues {
		layouts, err := t.resolve(layout)
		if err != nil {
			return err
		}
		for _, layout := range layouts {
			if err := add(layout, true); err != nil {
				return err
			}
		}
	}
	if !t.All {
		return nil
	}
	for _, name := range t.vhost.names {
		q, count := t.vhost.queues[name], t.counts[name]
		isDead, doubt := t.roles.isDead(q)
		if doubt != "" && count.Ready > 0 {
			t.Doubts = append(t.Doubts, Doubt{Name: name, Why: doubt, Messages: count.Ready})
		}
		if !isDead || !count.Exists {
			continue
		}
		works := t.roles.usersOf(q)
		if users[name] = works; len(works) == 0 {
			works = []string{""}
		}
		for _, work := range works {
			if err := add(topology.Queue{Name: work, DeadLetter: topology.DeadLetter{Queue: name}}, false); err != nil {
				return err
			}
		}
	}
	for _, known := range t.Known {
		if t.isComplete() || seen[pair{known.Layout.Name, known.Dead().Name}] {
			continue
		}
		if err := add(known.Layout, false); err != nil {
			return err
		}
		e := &t.Entries[len(t.Entries)-1]
		e.Users, e.IsShared = known.Users, known.IsShared
	}
	return nil
}

// resolve returns a layout for each dead-letter queue of a name that was typed.
func (t *taking) resolve(layout topology.Queue) (layouts []topology.Queue, _ error) {
	if layout.DeadLetter.Queue != "" {
		return []topology.Queue{layout}, nil
	}
	with := func(work, dlq string) topology.Queue {
		layout.Name, layout.DeadLetter.Queue = work, dlq
		return layout
	}
	typed := layout.Name
	if q := t.vhost.queues[typed]; q != nil && !t.vhost.has(typed+".dlq") {
		candidates := slices.Clone(q.targets)
		for _, a := range affixes {
			candidates = append(candidates, t.vhost.queues[a.add(typed)])
		}
		if suspects := t.vhost.queues[layout.SuspectsQueue()]; suspects != nil {
			candidates = append(candidates, suspects.targets...)
		}
		for i, c := range candidates {
			if c == nil || slices.Contains(candidates[:i], c) {
				continue
			}
			if err := t.count(c.Name); err != nil {
				return nil, err
			}
			if isDead, _ := t.roles.isDead(c); isDead && slices.Contains(t.roles.usersOf(c), typed) {
				layouts = append(layouts, with(typed, c.Name))
			}
		}
		if isDead, _ := t.roles.isDead(q); isDead && len(layouts) == 0 {
			if users := t.roles.usersOf(q); len(users) == 1 {
				return []topology.Queue{with(users[0], typed)}, nil
			}
			return []topology.Queue{with("", typed)}, nil
		}
	}
	if len(layouts) > 0 {
		return layouts, nil
	}
	work, dlq, err := t.brokers.resolve(typed)
	if q := t.vhost.queues[dlq]; q != nil && err == nil && dlq != typed+".dlq" {
		// The API shows bindings, which may prove that the name has misled.
		err = t.count(dlq)
		if isDead, _ := t.roles.isDead(q); !isDead {
			work, dlq = typed, typed+".dlq"
		}
	}
	return []topology.Queue{with(work, dlq)}, err
}

// addQueues gives the entry's queues their names and roles.
func (t *taking) addQueues(e *Entry) error {
	add := func(name string, role topology.Role) {
		e.Queues = append(e.Queues, State{QueueState: topology.QueueState{Name: name, Role: role}})
	}
	defer add(e.Layout.DeadLetter.Queue, topology.RoleDeadLetter)
	if e.Layout.Name == "" {
		return nil
	}
	levels, err := t.levelsOf(e.Layout)
	e.Layout.Priorities = len(levels) > 1
	for _, level := range levels {
		add(level.Name, topology.RoleWork)
	}
	for _, level := range levels {
		var names []string
		for _, q := range t.roles.retryQueuesOf(level.Name) {
			names = append(names, q.Name)
		}
		if !t.isComplete() {
			plan, _ := level.Plan() // a name that leaves no room for a suffix has no such queues
			for _, q := range plan.Queues {
				if q.Role == topology.RoleRetry && !slices.Contains(names, q.Name) {
					names = append(names, q.Name)
				}
			}
		}
		for _, name := range names {
			add(name, topology.RoleRetry)
		}
	}
	for _, level := range levels {
		if isOrdered := level.Ordered || t.vhost.has(level.NotesQueue()); isOrdered {
			add(level.NotesQueue(), topology.RoleNotes)
		} else if e.IsNamed || t.vhost.has(level.SuspectsQueue()) {
			add(level.SuspectsQueue(), topology.RoleSuspects)
		}
	}
	return err
}

// levelsOf returns the work queue itself, and the priority levels that exist, highest first.
func (t *taking) levelsOf(layout topology.Queue) (levels []topology.Queue, _ error) {
	layout.Priorities = true
	for _, level := range layout.Levels() {
		switch {
		case level.Name == layout.Name:
		case t.isComplete():
			if !t.vhost.isLevel(level.Name) {
				continue
			}
		default:
			if err := t.count(level.Name); err != nil {
				return nil, err
			}
			if !t.counts[level.Name].Exists {
				continue
			}
		}
		levels = append(levels, level)
	}
	return levels, nil
}

// Sharing says with whom the dead-letter queue is shared, such as "shared with billing". It is empty if it is not.
func (e Entry) Sharing() string {
	const most = 3
	var others []string
	for _, user := range e.Users {
		if user != e.Layout.Name && len(others) < most {
			others = append(others, user)
		}
	}
	more := len(e.Users) - len(others)
	if _, isUser := slices.BinarySearch(e.Users, e.Layout.Name); isUser {
		more--
	}
	switch {
	case !e.IsShared:
		return ""
	case len(others) == 0:
		return "may be shared with other work queues"
	case more > 0:
		return fmt.Sprintf("shared with %s and %d more", strings.Join(others, ", "), more)
	}
	return "shared with " + strings.Join(others, ", ")
}
