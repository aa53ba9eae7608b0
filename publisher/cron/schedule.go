package cron

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// Headers on every tick.
const (
	HeaderSchedule = "x-cron-schedule" // the schedule's name
	HeaderTick     = "x-cron-tick"     // when it was due: RFC 3339 in UTC
)

// HeaderManual is "true" on a tick from [Scheduler.RunNow], and absent on others.
const HeaderManual = "x-cron-manual"

// Missed says what becomes of ticks that are later than [Config.Grace].
type Missed string

// The policies for missed ticks. Those left out are reported as [EventSkipped].
const (
	RunOnce Missed = "once" // publish the latest
	RunAll  Missed = "all"  // publish the latest Schedule.MaxMissed, oldest first
	Skip    Missed = "skip" // publish none
)

const (
	maxName          = 200 // leaves room for the time in a message id
	defaultMaxMissed = 100
	maxMaxMissed     = 1000
)

// Schedule is a message and the times at which to publish it. Name, Spec and
// either Queue or Exchange are required.
type Schedule struct {
	// Name identifies the schedule. A tick's id is the name, "@" and the tick's
	// time, as in "report@2030-01-07T08:00:00Z".
	Name string `json:"name"`

	// Formerly is the name that this schedule had before it was renamed in
	// [Config.Schedules]. It then goes on under that name until no replica declares
	// it, and under the new one from there, so no time fires twice or is skipped.
	// Calls take either name, and a Set, Pause or Remove holds under both.
	// Default: none, so both names tick until the old one is retired.
	Formerly string `json:"formerly,omitempty"`

	// Spec is five fields, such as "30 8 * * MON-FRI"; a name such as "@daily";
	// or "@every 90s", which counts from the Unix epoch. "CRON_TZ=Europe/Berlin"
	// may come first. The day fields also take L, L-3, LW, 15W, FRIL and FRI#3.
	//
	// When the clocks change, a time of day still comes once: at the change if it
	// is skipped, and the first time if it is repeated. A spec that matches every
	// hour keeps its spacing instead.
	Spec string `json:"spec"`

	// Location is the time zone of Spec, such as "Europe/Berlin". Default: UTC.
	Location string `json:"location,omitempty"`

	// Queue is where ticks go, unless Exchange and Key are. Neither is declared.
	Queue    string `json:"queue,omitempty"`
	Exchange string `json:"exchange,omitempty"`
	Key      string `json:"key,omitempty"`

	// Body, ContentType and Type are those of every tick. Default: none.
	Body        []byte `json:"body,omitempty"`
	ContentType string `json:"content_type,omitempty"`
	Type        string `json:"type,omitempty"`

	// Metadata travels as every tick's headers. Default: none.
	Metadata message.Metadata `json:"metadata,omitempty"`

	// Missed is the policy for missed ticks. Default: RunOnce.
	Missed Missed `json:"missed,omitempty"`

	// MaxMissed is the bound of RunAll, up to 1,000. Default: 100.
	MaxMissed int `json:"max_missed,omitempty"`
}

// Next returns the first tick that is later than after, in the schedule's time
// zone. It reads only Spec and Location, and fails if they are wrong.
func (s Schedule) Next(after time.Time) (time.Time, error) {
	table, err := s.parseNew()
	if err != nil {
		return time.Time{}, fmt.Errorf("cron: %w", err)
	}
	return table.next(after), nil
}

// parseNew refuses a misleading spec too, which one that is stored may have.
func (s Schedule) parseNew() (timetable, error) {
	table, err := parseSpec(s.Spec, s.Location)
	if why := misleading(table); why != nil {
		return nil, fmt.Errorf("bad Spec %q: %w", s.Spec, why)
	}
	return table, err
}

// compile checks the whole schedule.
func (s Schedule) compile() (timetable, error) {
	table, err := parseSpec(s.Spec, s.Location)
	if err = cmp.Or(s.checkFields(), err, s.checkMessage()); err != nil {
		return nil, fmt.Errorf("schedule %.200q: %w", s.Name, err)
	}
	return table, nil
}

func (s Schedule) checkFields() error {
	switch {
	case s.Name == "" || len(s.Name) > maxName:
		return fmt.Errorf("give it a Name of 1 to %d bytes", maxName)
	case s.Formerly == s.Name || len(s.Formerly) > maxName:
		return errors.New("set Formerly to the Name that it had before, or leave it empty")
	case (s.Queue == "") == (s.Exchange == ""):
		return errors.New("set either Queue or Exchange")
	case s.Queue != "" && s.Key != "":
		return errors.New("a Key needs an Exchange: remove it, or replace Queue")
	case !slices.Contains([]Missed{"", RunOnce, RunAll, Skip}, s.Missed):
		return fmt.Errorf("unknown Missed %q: use RunOnce, RunAll or Skip", s.Missed)
	case s.MaxMissed < 0 || s.MaxMissed > maxMaxMissed:
		return fmt.Errorf("bad MaxMissed %d: use 1 to %d, or 0 for the default", s.MaxMissed, maxMaxMissed)
	case s.MaxMissed != 0 && s.Missed != RunAll:
		return errors.New("only RunAll has a MaxMissed: remove it, or set Missed")
	}
	return nil
}

// checkMessage refuses what AMQP cannot carry, or storing as JSON would alter.
func (s Schedule) checkMessage() error {
	for _, f := range [][2]string{
		{"Name", s.Name},
		{"Formerly", s.Formerly},
		{"Queue", s.Queue},
		{"Exchange", s.Exchange},
		{"Key", s.Key},
		{"ContentType", s.ContentType},
		{"Type", s.Type},
	} {
		if err := wire.CheckShort(f[0], f[1]); err != nil {
			return fmt.Errorf("%w: shorten it", err)
		}
		if !utf8.ValidString(f[1]) {
			return fmt.Errorf("use UTF-8 for %s", f[0])
		}
	}
	for key, value := range s.Metadata {
		if !utf8.ValidString(key) || !utf8.ValidString(value) {
			return fmt.Errorf("use UTF-8 for Metadata[%.40q]", key)
		}
	}
	if _, err := (millrace.Marshaler{}).Marshal(s.message(time.Unix(0, 0))); err != nil {
		return fmt.Errorf("bad Metadata: %w", err)
	}
	return nil
}

// missedLimit is how many missed ticks are published.
func (s Schedule) missedLimit() int {
	switch s.Missed {
	case Skip:
		return 0
	case RunAll:
		return cmp.Or(s.MaxMissed, defaultMaxMissed)
	default:
		return 1
	}
}

func (s Schedule) tickID(tick time.Time) string { return s.Name + "@" + stamp(tick) }

func (s Schedule) message(tick time.Time) *message.Message {
	msg := message.NewMessage(s.tickID(tick), s.Body)
	wire.CopyMetadata(msg.Metadata, s.Metadata)
	if s.ContentType != "" {
		msg.Metadata[millrace.MetadataContentType] = s.ContentType
	}
	if s.Type != "" {
		msg.Metadata[millrace.MetadataType] = s.Type
	}
	msg.Metadata[millrace.MetadataMessageID] = msg.UUID
	msg.Metadata[HeaderSchedule] = s.Name
	msg.Metadata[HeaderTick] = stamp(tick)
	return msg
}

// digest tells versions of a schedule apart. It is stored, so a release that
// changed it would take every schedule in a Config for edited.
func (s Schedule) digest() string {
	s.Formerly = "" // the first release drops it
	return digestOf(s)
}

func (s Schedule) clone() Schedule {
	s.Body, s.Metadata = slices.Clone(s.Body), maps.Clone(s.Metadata)
	return s
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func encode(v any) []byte {
	body, _ := json.Marshal(v) // this package's types hold nothing that can fail
	return body
}
