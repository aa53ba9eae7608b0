package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// health is a line of "status --json". Its counts cover all priority levels.
type health struct {
	Queue       string                `json:"queue"` // empty for a dead-letter queue of no known work queue
	OK          bool                  `json:"ok"`
	Problems    []string              `json:"problems"`
	Ready       int                   `json:"ready"`
	Retrying    int                   `json:"retrying"`
	DeadLetters int                   `json:"dead_letters"` // those that someone holds too
	Consumers   int                   `json:"consumers"`    // of the level that has fewest
	Queues      []topology.QueueState `json:"queues"`

	// Each of these says that its number may be too low.
	RetryingUnknown    bool `json:"retrying_unknown"`
	DeadLettersUnknown bool `json:"dead_letters_unknown"`

	// Unanswered names those of Queues whose numbers cannot be believed.
	Unanswered []string `json:"unanswered,omitempty"`

	DeadLetterQueue   string             `json:"dead_letter_queue"`
	DeadLettersShared bool               `json:"dead_letters_shared"`
	Holder            *deadletter.Holder `json:"holder,omitempty"`
	Hazards           []millrace.Hazard  `json:"hazards,omitempty"`
	Examined          bool               `json:"examined"` // by the doctor

	// OtherDeadLetterQueues could be this work queue's too, and are not counted in DeadLetters.
	OtherDeadLetterQueues []survey.Candidate `json:"other_dead_letter_queues,omitempty"`

	entry survey.Entry
}

type thresholds struct {
	maxDeadLetters, maxReady, minConsumers int

	// countsHazards makes every critical one a problem. Without it, a script that was written
	// before status showed hazards fails only for one that deletes dead letters.
	countsHazards bool
}

func (t thresholds) judge(e survey.Entry, findings *survey.Findings) health {
	work, dead := e.Work(), e.Dead()
	retrying, isKnown := e.Retrying()
	h := health{
		Queue: e.Layout.Name, Problems: []string{}, Ready: work.Messages, Consumers: work.Consumers,
		Retrying: retrying, RetryingUnknown: !isKnown,
		DeadLetterQueue: dead.Name, DeadLetters: dead.Depth(), DeadLettersUnknown: e.MayHoldMore || dead.Unknown, DeadLettersShared: e.IsShared,
		Holder: e.Holder, Hazards: findings.Of(e), Examined: findings != nil && findings.Trouble == "", entry: e,
	}
	problem := func(format string, args ...any) { h.Problems = append(h.Problems, fmt.Sprintf(format, args...)) }
	for _, s := range e.Queues {
		if h.Queues = append(h.Queues, s.QueueState); s.Unknown {
			h.Unanswered = append(h.Unanswered, s.Name)
		}
		switch {
		case s.Role != topology.RoleWork && s.Role != topology.RoleDeadLetter:
		case s.Unknown:
			problem("%s did not answer, so its depth is unknown: its leader or its node is slow or down, or the account may not ask", s.Name)
		case s.Role == topology.RoleDeadLetter:
			if text := t.judgeDeadLetters(e); text != "" {
				problem("%s", text)
			}
		case !s.Exists:
			problem("%s is missing: check its name and the vhost", s.Name)
		case s.Consumers < t.minConsumers:
			problem("%s has %s (--min-consumers is %d)", s.Name, count(s.Consumers, "consumer"), t.minConsumers)
		}
	}
	if t.maxReady >= 0 && h.Ready > t.maxReady {
		problem("%s has %s waiting (--max-ready is %d)", h.Queue, count(h.Ready, "message"), t.maxReady)
	}
	for _, hazard := range h.Hazards {
		isDeleting := e.IsLosing && hazard.Kind == millrace.HazardPolicy
		if hazard.Severity == millrace.SeverityCritical && hazard.Kind != millrace.HazardMissing && (t.countsHazards || isDeleting) {
			problem("%s", describeHazard(hazard))
		}
	}
	h.OK = len(h.Problems) == 0
	return h
}

// judgeDeadLetters returns the same text for each work queue that shares them.
func (t thresholds) judgeDeadLetters(e survey.Entry) string {
	dead := e.Dead()
	// While someone reads, what is ready may be new arrivals, or part of what the reader has counted.
	most := dead.Depth()
	if e.Holder != nil {
		most = max(most, dead.Messages+e.Holder.Total-e.Holder.Removed)
	}
	switch {
	case !dead.Exists:
		return dead.Name + " is missing: if the dead-letter queue has another name, give it with --dlq"
	case t.maxDeadLetters < 0:
		return ""
	case dead.Depth() > t.maxDeadLetters:
		text := fmt.Sprintf("%s has %s (--max-dead-letters is %d)", dead.Name, letters(dead.Depth()), t.maxDeadLetters)
		if len(e.Users) > 1 {
			text += fmt.Sprintf(", shared by %d work queues", len(e.Users))
		} else if e.IsShared {
			text += ", and " + e.Sharing()
		}
		if reading := e.Reading(); reading != "" {
			return text + ": " + reading
		}
		return text + ": 'dlq stats' shows why"
	case e.MayHoldMore || most > t.maxDeadLetters:
		return fmt.Sprintf("%s is being read, so its depth is not known: %s", dead.Name, e.Reading())
	}
	return ""
}

// note is what the table says beside the dead-letter queue's depth.
func (h health) note() string {
	notes := []string{h.entry.Sharing(), h.entry.Reading()}
	if dead := h.entry.Dead(); dead.Held > 0 && !dead.Unknown {
		notes[1] = fmt.Sprintf("%d in all: %s", dead.Depth(), notes[1])
	}
	if len(h.Hazards) > 0 {
		notes = append(notes, count(len(h.Hazards), "hazard"))
	}
	return strings.Join(slices.DeleteFunc(notes, func(note string) bool { return note == "" }), "; ")
}
