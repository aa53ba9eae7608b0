package cron

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

const (
	// maxInterval is the longest between a standby's announcements.
	maxInterval = 5 * time.Second

	// announceBytes is how much of its schedules a standby sends per announcement,
	// on average.
	announceBytes = 64 << 10
)

// announcement tells the leader what a replica declares. It travels in a
// request, which a leader of the first release passes over in silence.
type announcement struct {
	// ID lasts as long as the replica's consumer does, and no longer.
	ID          string        `json:"id"`
	Interval    time.Duration `json:"interval_ns,omitempty"`
	Service     string        `json:"service,omitempty"`
	RetireAfter time.Duration `json:"retire_after_ns,omitempty"`
	Schedules   []Schedule    `json:"schedules,omitempty"`
	Brief       bool          `json:"brief,omitempty"` // Schedules are left out this time
}

func newAnnouncement(c Config) announcement {
	return announcement{ID: rand.Text(), Interval: c.interval(), Service: c.Service, RetireAfter: c.RetireAfter, Schedules: c.Schedules}
}

// arrival is posted before the replica consumes, and join after. So whoever is
// behind it in line joins later than this.
func (a announcement) arrival() request {
	a.Schedules, a.Brief = nil, true
	return request{Version: version, ID: arrivalID(a.ID), Op: opJoin, Replica: &a}
}

// idArrive stands for the op in the id of an arrival.
const idArrive = "arrive"

func arrivalID(replica string) string { return requestID(idArrive, "", replica) }

// join has Schedules for a leader of the first release, except the renamed ones,
// which it would add beside the old.
func (a announcement) join(remembered []byte) request {
	plain := slices.DeleteFunc(slices.Clone(a.Schedules), func(s Schedule) bool { return s.Formerly != "" })
	return request{
		Version: version, ID: requestID(opJoin, configDigest(a.Schedules), a.ID), Op: opJoin,
		Schedules: portables(plain...), State: remembered, Replica: &a,
	}
}

// nth is the announcement that a standby posts for the nth time.
func (a announcement) nth(n int) amqp.Publishing {
	if n%(1+len(encode(a.Schedules))/announceBytes) != 0 {
		a.Schedules, a.Brief = nil, true
	}
	return request{Version: version, ID: a.ID, Op: opAnnounce, Replica: &a}.message()
}

func (c Config) interval() time.Duration {
	interval := min(maxInterval, c.Grace/4)
	if c.RetireAfter > 0 {
		interval = min(interval, c.RetireAfter/4)
	}
	return interval
}

// requestID says what a request was about. The state's list of applied ids is
// the only history that a leader of the first release keeps for later ones.
func requestID(op, subject, unique string) string { return op + "-" + subject + "-" + unique }

// splitRequestID returns nothing for an id of the first release.
func splitRequestID(id string) (op, subject string) {
	if parts := strings.Split(id, "-"); len(parts) == 3 {
		return parts[0], parts[1]
	}
	return "", ""
}

// configDigest tells lists of schedules apart.
func configDigest(schedules []Schedule) string {
	digests := make([]string, len(schedules))
	for i, s := range schedules {
		digests[i] = s.digest()
	}
	slices.Sort(digests)
	return digestOf(digests)
}

func digestOf(v any) string {
	sum := sha256.Sum256(encode(v))
	return hex.EncodeToString(sum[:12])
}
