package simulation

import "time"

// story is a kind of history.
type story struct {
	name  string
	share float64 // of the histories
	write func(dice) scenario
	// reached reports whether a history got to what the story is about. Most must.
	reached func(*world) bool
}

// The tests of package router tell the particular ones on a real broker too.
var stories = []story{
	{"ordinary", 8, ordinary, func(w *world) bool { return w.seen.processes > w.replicas }},
	{"anything", 14, anything, func(w *world) bool { return !w.seen.calm() }},

	{"ordinary_keys", 5, ordinaryKeys, func(w *world) bool { return w.seen.processes > w.replicas }},
	{"anything_with_keys", 8, func(d dice) scenario { return withFaults(d, ordinaryKeys(d)) }, func(w *world) bool { return !w.seen.calm() }},
	{"killer_among_keys", 0.5, killerAmongKeys, func(w *world) bool { return w.seen.parked == 1 }},
	{"key_blocked_for_hours", 1, keyBlockedForHours, func(w *world) bool { return w.elapsed > 2*time.Hour }},
	{"hour_long_jobs_with_keys", 1, hourLongJobsWithKeys, func(w *world) bool { return w.elapsed > 4*time.Hour && w.seen.timeouts == 0 }},
	{"killer_that_blocks", 1, killerThatBlocks, func(w *world) bool { return w.jobs["job0"].blocked }},
	{"cut_links_on_others_queue", 1, cutsOnOthersQueue, func(w *world) bool { return w.seen.cuts > 0 }},
	{"crash_loop_on_others_queue", 1, crashLoopOnOthersQueue, func(w *world) bool { return w.seen.parked > 30 }},
	{"replicas_that_differ_in_prefetch", 1, differentPrefetches, func(w *world) bool { return w.seen.processes > 4 }},

	{"ordinary_rates_and_batches", 2, withRatesAndBatches, func(w *world) bool { return w.seen.permits+w.seen.batches > 0 }},
	{"anything_with_rates_and_batches", 4, func(d dice) scenario { return withFaults(d, withRatesAndBatches(d)) }, func(w *world) bool { return !w.seen.calm() }},
	{"backlog_under_a_rate", 0.5, backlogUnderARate, func(w *world) bool { return w.seen.permits >= 60 }},
	{"hot_tenant", 0.25, hotTenant, func(w *world) bool { return w.elapsed > 15*time.Minute }},
	{"hot_tenant_through_crashes", 0.25, hotTenantThroughCrashes, func(w *world) bool { return w.seen.deaths == 18 }},
	{"many_hot_tenants", 0.05, manyHotTenants, func(w *world) bool { return w.seen.requests > 1000 }},
	{"granter_killed", 0.1, granterKilled, func(w *world) bool { return w.seen.granters >= 6 }},
	{"slow_rate_on_others_queue", 0.25, slowRateOnOthersQueue, func(w *world) bool { return w.seen.permits == 40 }},
	{"slow_rate_for_a_single_active_consumer", 0.1, slowRateForASingleActiveConsumer, func(w *world) bool { return w.seen.permits == 40 }},
	{"killer_under_a_rate", 1, killerUnderARate, func(w *world) bool { return w.seen.parked == 1 }},
	{"backlog_in_batches", 0.25, backlogInBatches, func(w *world) bool { return w.seen.fullBatches >= 25 }},
	{"killer_in_a_batch", 0.25, killerInABatch, func(w *world) bool { return w.seen.parked == 1 }},
	{"long_wait_for_a_busy_key", 0.5, longWaitForABusyKey, func(w *world) bool { return w.elapsed > 30*time.Minute }},
	{"deploy_while_gathering", 0.5, deployWhileGathering, func(w *world) bool { return w.seen.batches > 1 }},

	{"rolling_deploys", 1, func(d dice) scenario {
		s := newScenario(d, 6)
		s.queue(d, 8, 1).add(d, 600, 0, job{takes: 10 * time.Second})
		for round := range 3 {
			s.deploy(time.Duration(round)*40*time.Second, 5*time.Second)
		}
		return s
	}, func(w *world) bool { return w.seen.handedBack > 100 }},

	{"long_job_cut_short", 1, func(d dice) scenario {
		s := newScenario(d, 1)
		s.queue(d, 8, 1).one(job{takes: 10 * time.Minute})
		s.queue(d, 8, 1).add(d, 300, 20*time.Minute, job{takes: time.Second})
		for round := range 3 {
			s.deploy(time.Duration(1+2*round)*time.Minute, 0)
		}
		s.kill(8*time.Minute, 0)
		return s
	}, func(w *world) bool { return w.seen.interrupted >= 3 && w.seen.suspected > 0 }},

	{"suspects_beside_long_jobs", 1, func(d dice) scenario {
		s := newScenario(d, 2)
		w := s.queue(d, 8, 1)
		w.ConsumerTimeout = 4 * time.Hour
		w.add(d, 2, 0, job{at: 2 * time.Second, takes: time.Hour})
		w.add(d, 200, 10*time.Minute, job{takes: 20 * time.Second})
		w.add(d, 4, 0, job{at: 2 * time.Second, takes: 5 * time.Minute})
		for round := range 8 {
			s.kill(time.Duration(1+round)*15*time.Second, round%2)
		}
		return s
	}, func(w *world) bool { return w.seen.suspected > 0 }},

	{"retry_by_reject", 1, func(d dice) scenario {
		s := newScenario(d, 1+d.IntN(2))
		s.carriesCount, s.noCopies = true, true
		s.queue(d, 8, 1).add(d, 40, 0, job{takes: time.Second, rejects: 4})
		return s
	}, func(w *world) bool { return w.jobs["job0"].runs == 5 }},

	{"killer_beside_a_long_job", 2, func(d dice) scenario {
		s := newScenario(d, 1+d.IntN(2))
		s.queue(d, 8, 1).one(job{takes: 90 * time.Second})
		s.queue(d, 8, 1).one(job{at: 2 * time.Second, kills: true, takes: d.between(0, 3*time.Second)})
		return s
	}, func(w *world) bool { return w.jobs["job1"].parked != nil && w.jobs["job0"].parked == nil }},

	{"killer_among_1000", 0.5, func(d dice) scenario {
		s := newScenario(d, 1+d.IntN(3))
		s.maxDeaths = 6
		w := s.queue(d, pick(d, 1, 8, 64), 1)
		w.add(d, 1000, 0, job{takes: 20 * time.Millisecond})
		w.jobs[d.IntN(1000)].kills = true
		return s
	}, func(w *world) bool { return w.seen.parked == 1 }},

	{"slow_leader", 1, func(d dice) scenario {
		s := newScenario(d, 1)
		s.runsOnce = true
		w := s.queue(d, 8, 1)
		w.add(d, 40, time.Minute, job{takes: time.Minute})
		s.queue(d, 8, 1).add(d, 100, 5*time.Minute, job{takes: time.Second})
		s.slowLeader(d.between(0, time.Minute), w, false, pick(d, time.Second, 3*time.Minute))
		return s
	}, func(w *world) bool { return w.seen.freezes > 0 }},

	{"consumer_timeout", 1, func(d dice) scenario {
		s := newScenario(d, 1+d.IntN(3))
		w := s.queue(d, 8, 1)
		w.one(job{takes: d.between(31*time.Minute, 2*time.Hour)})
		w.add(d, 50, time.Hour, job{takes: time.Minute})
		return s
	}, func(w *world) bool { return w.jobs["job0"].parked != nil }},

	{"jobs_near_the_consumer_timeout", 1, func(d dice) scenario {
		s := newScenario(d, 1+d.IntN(2))
		s.runsOnce = true
		w, takes := s.queue(d, pick(d, 1, 2), 1), d.between(10*time.Minute, 24*time.Minute)
		for range 8 {
			w.one(job{takes: takes})
		}
		return s
	}, func(w *world) bool { return w.seen.handedBack > 0 }},

	{"cut_links", 1, func(d dice) scenario {
		s := newScenario(d, 1)
		s.queue(d, 8, 1).add(d, 6, 0, job{takes: 5 * time.Minute})
		for range 3 {
			s.cut(d.between(0, 2*time.Minute), 0, d.between(0, 5*time.Second))
		}
		return s
	}, func(w *world) bool { return w.jobs["job0"].runs > 1 }},

	{"single_active_consumer", 2, func(d dice) scenario {
		s := newScenario(d, 2+d.IntN(2))
		w := s.queue(d, 1, 1)
		w.SingleActive = true
		w.add(d, 100, time.Second, job{takes: 2 * time.Second})
		for round := range 4 {
			s.deploy(time.Duration(round)*30*time.Second, d.between(0, 10*time.Second))
		}
		return s
	}, func(w *world) bool { return w.seen.processes > 6 }},

	{"job_with_a_long_timeout", 1, func(d dice) scenario {
		s := newScenario(d, 1)
		w := s.queue(d, pick(d, 1, 8), 1)
		w.one(job{takes: 9 * time.Minute})
		w.add(d, 5, 10*time.Minute, job{takes: time.Second})
		return s
	}, func(w *world) bool { return w.elapsed > 9*time.Minute }},

	{"failing_dead_letters", 1, func(d dice) scenario {
		s := newScenario(d, 1+d.IntN(2))
		w := s.queue(d, pick(d, 1, 8), 1)
		w.Serial, w.HasSuspects, w.Tracing, w.Patient, w.NackDelay = false, false, false, true, 5*time.Second
		w.add(d, 32+d.IntN(300), 0, job{takes: time.Millisecond, nacks: forever})
		w.add(d, 5, time.Minute, job{at: time.Second, takes: time.Millisecond})
		return s
	}, func(w *world) bool { return w.jobs["job0"].runs > 1 }},

	{"starved_level", 1, func(d dice) scenario {
		s := newScenario(d, 1)
		w := s.queue(d, 2, 2)
		w.add(d, 300, 0, job{takes: 30 * time.Second})
		w.add(d, 20, 0, job{level: 1, takes: time.Second})
		return s
	}, func(w *world) bool { return w.elapsed > 30*time.Minute }},

	{"quick_messages_then_slow_ones", 1, func(d dice) scenario {
		s := newScenario(d, 1)
		s.runsOnce = true
		w := s.queue(d, 8, 1)
		w.add(d, 600, 0, job{takes: 100 * time.Microsecond})
		w.add(d, 200, 0, job{takes: time.Minute})
		s.at(10*time.Second, func(world *world) {
			n := len(world.processes[0].feeds[0].work[0].session.unacked)
			world.must(n <= w.Prefetch+w.Workers, "bound", "%d slow messages are kept from other replicas", n)
		})
		return s
	}, func(w *world) bool { return w.seen.handedBack > 32 }},

	{"large_held_messages", 1, func(d dice) scenario {
		s := newScenario(d, 1)
		s.queue(d, 8, 1).add(d, 400, 0, job{size: 1 << 20, takes: time.Millisecond, held: time.Minute})
		return s
	}, func(w *world) bool { return w.seen.bytes > maxHeldBytes/2 }},
}
