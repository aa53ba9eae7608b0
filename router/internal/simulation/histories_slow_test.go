//go:build slow && !race

package simulation

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testrig"
)

// The race detector has nothing to find in a history, which has one goroutine.
func TestSlowWithoutRaceThousandsOfHistories(t *testing.T) {
	playAll(t, 200)
}

// plant is a bug: an edit of one of the machine's files.
type plant struct{ name, file, right, wrong, story, promise string }

var plants = []plant{
	{"one ack covers a running message", "acks.go", "BinarySearch(a.acked, a.unsettled[0])", "BinarySearch(a.acked, a.last+1)", "ordinary", "loss"},
	{"a copy that failed is acked", "suspects.go", "kind = Requeue", "kind = Ack", "anything", "loss"},
	{"a lost run answers on the next channel", "plain_source.go", "d.Channel.answer(d, kind)", "if s.channel != nil { s.channel.answer(d, kind) }", "anything", "loss"},
	{"whatever is set aside is suspected", "tracer.go", "q.died(d) && !twin", "!twin && mark.role == beside && mark.strikes == 0", "rolling_deploys", "free"},
	{"rejections count as redeliveries", "mover.go", "count -= rejections", "count += 0", "retry_by_reject", "free"},
	{"a turn begins while others run", "gate.go", "if g.passes == 0 {", "if g.passes >= 0 {", "anything", "conviction"},
	{"a death beside others convicts", "mark.go", "if m.role == alone {", "if m.role != waiting {", "killer_beside_a_long_job", "conviction"},
	{"a turn never lapses", "gate.go", "return !g.stalledAt.IsZero() || len(g.bids) > 1", "return false", "long_job_cut_short", "standstill"},
	{"a killer is set aside too late", "mover.go", "moveAfter = 2", "moveAfter = 4", "killer_among_1000", "deaths"},
	{"a slow answer means no consumer", "look.go", "!consuming || !w.ready ||", "!consuming ||", "slow_leader", "slow answer"},
	{"an overlong job runs for ever", "repeats.go", "parkAfterOverruns = 2", "parkAfterOverruns = 1000", "consumer_timeout", "bound"},
	{"a lost run is not waited for", "repeats.go", "return r.running[f] > 0, nil", "return false, nil", "cut_links", "overlap"},
	{"a twin is checked without end", "backlog.go", "if b.seen == ended {", "if b.twins[0].Channel.base.process.wake(); false {", "cut_links", "spin"},
	{"a single active consumer cancels", "plain_source.go", "s.SingleActive && w.size > 0 || ", "", "single_active_consumer", "order"},
	{"a standby takes suspects", "plain_source.go", "s.consuming() && !s.standby()", "s.consuming()", "ordinary", "standby"},
	{"one worker takes part of what came back", "window.go", "case c.Serial:", "case false:", "ordinary", "order"},
	{"failing messages fill the window", "window.go", "w.lingering == 0 ||", "true ||", "failing_dead_letters", "turn"},
	{"a backlog waits for the consumer timeout", "plain_source.go", "if s.Foreign && (s.Rate == nil || s.traits[s.index].KeepConsumer) {", "if true {", "starved_level", "interruption"},
	{"held bytes have no bound", "window.go", "<= maxUnansweredBytes", ">= 0", "large_held_messages", "bound"},
	{"acks set no alarm", "acks.go", "c.reached(a.due)", "!c.now.Before(a.due)", "ordinary", "hang"},
	{"a wait for a suspect looks like a stall", "machine.go", "m.waitsForTracing()", "m.runner.stalled", "anything", "liveness"},
	{"a long job shows no busy worker", "status.go", "Busy: m.base.Workers - len(r.scheduler.idle)", "Busy: 0", "job_with_a_long_timeout", "liveness"},

	{"a key passes a message that failed", "ordered_source.go", "s.lines.end(d, outcome.settles())", "s.lines.end(d, true)", "ordinary_keys", "order"},
	{"a key passes an abandoned handler", "lines.go", "k.runs+k.abandoned > 0", "k.runs > 0", "ordinary_keys", "overlap"},
	{"a handover does not wait for handlers", "ordered_source.go", "!h.final && c.active == 0 &&", "!h.final &&", "ordinary_keys", "free"},
	{"a deploy forgets the attempts", "note.go", "Failed: p.Past.Failed,", "", "ordinary_keys", "attempts"},
	{"a deploy is taken for a crash", "takeover.go", "t.trusted = n.Clean;", "t.trusted = false;", "key_blocked_for_hours", "free"},
	{"a blocked key waits for the consumer timeout", "handover.go", "h.overdue = waited >=", "h.overdue = 0 >=", "key_blocked_for_hours", "interruption"},
	{"a killer runs before it is noted", "ordered_source.go", `park != nil || d.mark.role == ""`, "true", "killer_among_keys", "turn"},
	{"a killer is parked in spite of Block", "ordered_source.go", "park != nil && s.Order.Block", "false && s.Order.Block", "killer_that_blocks", "block"},
	{"a shuffle is not repaired", "takeover.go", "b.Place.returns - a.Place.returns", "0", "replicas_that_differ_in_prefetch", "order"},
	{"a new consumer passes its own last", "company.go", "return o.ghostUntil.IsZero()", "return true", "cut_links_on_others_queue", "order"},
	{"killers run ahead of parking at the limit", "limit_guard.go", "closeGate() {", "closeGate() { if true { return }", "crash_loop_on_others_queue", "loss"},
	{"keys are never forgotten", "lines.go", "delete(l.byKey, k.id)", "", "ordinary_keys", "bound"},

	{"a shared permit never lapses", "shared_supply.go", "a := s.accounts[key]\n\tshort,", "a := s.accounts[key]; grant.Until = grant.Until.Add(time.Hour)\n\tshort,", "anything_with_rates_and_batches", "rate"},
	{"a slow dedup store wastes the rate", "lead.go", "l.usual < minLead", "true", "backlog_under_a_rate", "allowance"},
	{"a hot key fills the window", "rated.go", "return s.Rate.Keyed && (", "return false && (", "hot_tenant", "standstill"},
	{"a hot key's suspects take every worker", "throttle.go", "d.crowding = t.crowds(d)", "", "hot_tenant_through_crashes", "delay"},
	{"what has waited is all taken again", "rated.go", "s.holdOff(backlog)", "", "slow_rate_on_others_queue", "conviction"},
	{"waiting for a permit looks like a stall", "status.go", "m.limiter != nil && m.limiter.holdsUp() ||", "", "slow_rate_on_others_queue", "liveness"},
	{"a batch outgrows MaxBytes", "gatherer.go", "bytes+next.bytes > g.Batch.MaxBytes", "false", "ordinary_rates_and_batches", "batch"},
	{"a shutdown waits for a batch to fill", "gatherer.go", "case windingDown ||", "case", "deploy_while_gathering", "shutdown"},
}

func TestSlowWithoutRacePlantedBugsAreFound(t *testing.T) {
	for _, p := range plants {
		t.Run(p.name, func(t *testing.T) {
			t.Parallel()
			out, err := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", p.overlay(t), ".",
				"-run", "^TestHistories$/^"+p.story+"$", "-rounds", "200").CombinedOutput()
			if err == nil || !strings.Contains(string(out), "broken promise "+strconv.Quote(p.promise)) {
				t.Errorf("no history broke the promise %q:\n%s", p.promise, out)
			}
		})
	}
}

// overlay returns a file that has the go command build the machine with the bug.
func (p plant) overlay(t *testing.T) string {
	path, err := filepath.Abs(filepath.Join("..", "machine", p.file))
	testrig.Must(t, err)
	source, err := os.ReadFile(path)
	testrig.Must(t, err)
	if n := strings.Count(string(source), p.right); n != 1 {
		t.Fatalf("%s has %q %d times: update the plant", p.file, p.right, n)
	}
	edited, overlay := filepath.Join(t.TempDir(), p.file), filepath.Join(t.TempDir(), "overlay.json")
	testrig.Must(t, os.WriteFile(edited, []byte(strings.Replace(string(source), p.right, p.wrong, 1)), 0o600))
	text, err := json.Marshal(map[string]map[string]string{"Replace": {path: edited}})
	testrig.Must(t, err)
	testrig.Must(t, os.WriteFile(overlay, text, 0o600))
	return overlay
}
