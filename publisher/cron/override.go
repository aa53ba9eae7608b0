package cron

import (
	"maps"
	"slices"
	"time"
)

// What Set and Remove did to a declared schedule is an override. It holds against
// every version of that schedule that replicas had at the time or shortly before,
// so no turn of a deploy or of its rollback undoes it.
const (
	keepSeen    = time.Hour
	maxVersions = 16
)

// overridden reports whether a request has replaced or removed what a Config declared.
func (e *entry) overridden() bool {
	return len(e.Covers) > 0 || e.Removed != 0 || e.digest != e.Declared
}

// see notes that a replica has a version of the schedule, or a whole Config.
func (e *entry) see(digest string, now time.Time) {
	if e.Seen == nil {
		e.Seen = map[string]int64{}
	}
	if _, known := e.Seen[digest]; known || len(e.Seen) < maxVersions {
		e.Seen[digest] = now.Unix()
	}
}

func (e *entry) forgetSeen(now time.Time) {
	maps.DeleteFunc(e.Seen, func(_ string, at int64) bool { return now.Sub(time.Unix(at, 0)) > keepSeen })
}

// override makes the entry, as it now is, outrank the versions that are around.
func (e *entry) override() {
	e.Edited, e.Covers = true, nil
	e.cover(e.Declared)
	for _, digest := range slices.Sorted(maps.Keys(e.Seen)) {
		e.cover(digest)
	}
	if e.Legacy != "" {
		e.Declared = e.Legacy // a leader of the first release undoes it unless this is its own
	}
}

func (e *entry) cover(digest string) {
	if digest != "" && !slices.Contains(e.Covers, digest) {
		e.Covers = append(e.Covers, digest)
	}
}

// outdated reports whether the replicas have all moved on from what is stored.
func (e *entry) outdated(declarations []declaration) bool {
	if e.overridden() {
		return !e.holdsAgainst(declarations)
	}
	return !slices.ContainsFunc(declarations, func(d declaration) bool { return d.digest == e.Declared })
}

// holdsAgainst reports whether the override outranks any of the declarations, and
// records those that it does.
func (e *entry) holdsAgainst(declarations []declaration) (holds bool) {
	for _, d := range declarations {
		if e.covers(d) {
			holds = true
			e.cover(d.digest)
		}
	}
	if i := slices.IndexFunc(declarations, func(d declaration) bool { return d.silent }); holds && i >= 0 {
		e.Declared = declarations[i].digest // as in override
	}
	return holds
}

// covers looks for the version under each name of the schedule, since a rename
// alone is no edit.
func (e *entry) covers(d declaration) bool {
	return slices.Contains(e.Covers, d.digest) || slices.Contains(e.Covers, d.config) ||
		slices.ContainsFunc([]string{e.Schedule.Name, e.Alias}, func(name string) bool {
			return name != "" && name != d.schedule.Name && slices.Contains(e.Covers, d.schedule.named(name).digest())
		})
}

// upgrade rebuilds what a leader of the first release has dropped or never knew,
// from the order of the requests that it applied.
func (s *state) upgrade(now time.Time) {
	if s.Edition >= edition {
		return
	}
	s.Edition, s.Silence = edition, &silence{}
	joined := joinedConfigs(s.Applied)
	for name, e := range s.Entries {
		if e.Declared == "" {
			continue
		}
		e.Legacy = e.Declared
		for _, config := range joined {
			e.see(config, now)
		}
		if e.overridden() {
			e.Covers = append(joinedConfigs(s.Applied[:s.lastOverride(name)]), e.Declared)
		}
	}
}

// lastOverride finds the latest applied request that may have been a Set or a
// Remove of name, or else returns 0. An id of the first release may be anything.
func (s *state) lastOverride(name string) int {
	about := digestOf(name)
	for i, id := range slices.Backward(s.Applied) {
		if op, subject := splitRequestID(id); op == "" || subject == about && (op == opSet || op == opRemove) {
			return i
		}
	}
	return 0
}

// joinedConfigs returns the digests of the latest Configs to join.
func joinedConfigs(applied []string) (configs []string) {
	for _, id := range slices.Backward(applied) {
		if op, config := splitRequestID(id); op == opJoin && !slices.Contains(configs, config) && len(configs) < maxVersions/2 {
			configs = append(configs, config)
		}
	}
	return configs
}
