package machine

import (
	"strconv"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// convictAfter is how many deaths while it runs alone park a message, unless it
// outlasts a turn between them.
const convictAfter = 2

// role is what a process does with a suspect while it has it unacked. A
// redelivery is all that is left of a process that died, so the role is written
// before it is taken up, and says what that death means.
type role string

const (
	beside  role = "beside"  // it runs with other work
	waiting role = "waiting" // it does not run, until it gets a turn
	leading role = "leading" // it runs with other work, but no other suspect has a turn
	alone   role = "alone"   // nothing else runs
)

// Mark is the record of a suspect, which travels in its headers.
type Mark struct {
	role         role
	redeliveries int       // in the work queue
	deaths       int       // while it ran alone
	strikes      int       // deaths while it ran, as a suspect, beside other work
	since        time.Time // when it began to wait
	slow         bool      // it has outlasted a turn
	prime        bool      // a process died during its last turn
	token        string    // tells the process that wrote this copy from all others
}

// readMark takes a suspect with no role for one of format 1's first release,
// which wrote only the two counts.
func readMark(headers amqp.Table) Mark {
	m := parseMark(wire.Text(headers[wire.HeaderSuspect]), wire.Count(wire.Text(headers[wire.HeaderDeaths])))
	m.redeliveries = wire.Count(wire.Text(headers[millrace.HeaderDeliveryAttempt]))
	return m
}

// parseMark reads what [Mark.text] wrote.
func parseMark(text string, deaths int) Mark {
	m := Mark{role: beside, deaths: deaths}
	if m.deaths > 0 {
		m.role = waiting
	}
	for field := range strings.FieldsSeq(text) {
		switch name, value, _ := strings.Cut(field, "="); name {
		case string(beside), string(waiting), string(leading), string(alone):
			m.role = role(name)
		case "slow":
			m.slow = true
		case "prime":
			m.prime = true
		case "strikes":
			m.strikes = wire.Count(value)
		case "token":
			m.token = value
		case "since":
			if seconds, err := strconv.ParseInt(value, 10, 64); err == nil {
				m.since = time.Unix(seconds, 0)
			}
		}
	}
	return m
}

// text has all but the two counts.
func (m *Mark) text() string {
	text := string(m.role)
	if m.slow {
		text += " slow"
	}
	if m.prime {
		text += " prime"
	}
	if m.strikes > 0 {
		text += " strikes=" + strconv.Itoa(m.strikes)
	}
	if !m.since.IsZero() {
		text += " since=" + strconv.FormatInt(m.since.Unix(), 10)
	}
	if m.token != "" {
		text += " token=" + m.token
	}
	return text
}

// Stamp writes the mark into a copy's metadata.
func (m *Mark) Stamp(md map[string]string) {
	md[wire.HeaderSuspect] = m.text()
	md[millrace.HeaderDeliveryAttempt] = strconv.Itoa(m.redeliveries)
	if md[wire.HeaderDeaths] = strconv.Itoa(m.deaths); m.deaths == 0 {
		delete(md, wire.HeaderDeaths)
	}
}

// afterDeath is the mark of a suspect whose holder died.
func (m Mark) afterDeath(now time.Time) Mark {
	if m.role == waiting {
		return m
	}
	if m.role == alone {
		m.deaths++
	} else {
		m.strikes++
	}
	m.role, m.prime, m.since = waiting, m.role != beside, now
	return m
}

// afterTurn is the mark of a suspect that had its turn, and killed nobody.
func (m Mark) afterTurn(outlasted bool) Mark {
	if m.role, m.prime, m.since = beside, false, (time.Time{}); outlasted {
		m.slow, m.deaths = true, 0
	}
	return m
}

// atRest is the mark for the queue, where nobody has a turn.
func (m Mark) atRest() Mark {
	if m.token = ""; m.role != beside {
		m.role = waiting
	}
	return m
}

// escalated doubles d, up to so many times, for each strike after the second. A
// crash loop so gets slower, and gives longer turns, until a death convicts.
func (m Mark) escalated(d time.Duration, times int) time.Duration {
	return d << min(max(m.strikes-2, 0), times)
}

func (m Mark) convicted() bool { return m.deaths >= convictAfter }

// rank orders the turns: the likeliest killer first, and last those whose turns
// are long, for they leave the process busy.
func (m Mark) rank() int {
	switch {
	case m.prime:
		return 0
	case !m.slow:
		return 1
	default:
		return 2
	}
}
