package consume

import (
	"context"

	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/router/internal/batch"
	"github.com/millrace-go/millrace/router/internal/machine"
)

// waits are the runs that wait for the machine's answer: a permit, or their batch. It
// needs the stepper's lock.
type waits map[*machine.Delivery]wait

type wait struct {
	run    *run
	permit chan<- bool   // has room for the answer
	member *batch.Member // if permit is nil
}

func (w waits) take(d *machine.Delivery) wait {
	taken := w[d]
	delete(w, d)
	return taken
}

// recall ends the wait of d, if it has one.
func (w waits) recall(d *machine.Delivery) {
	if _, waiting := w[d]; waiting {
		w.take(d).recall()
	}
}

func (w wait) recall() {
	if w.run.recalled.Store(true); w.member != nil {
		w.member.Recall()
	} else {
		w.permit <- false
	}
}

// begin reports the wait. A run has one at a time, and none once it is over.
func (w wait) begin(report func(*machine.Machine, *machine.Delivery)) {
	r := w.run
	r.deadline.Store(0)
	r.scope.stepper.tell(func(m *machine.Machine) {
		if _, twice := r.scope.waits[r.delivery]; twice || r.over {
			w.recall()
			return
		}
		r.scope.waits[r.delivery] = w
		report(m, r.delivery)
	})
}

func (r *run) Screening() bool { return r.screening }

func (r *run) Permit() bool {
	if r.channel.queue.config.Rate == nil {
		return true
	}
	permit := make(chan bool, 1)
	wait{run: r, permit: permit}.begin((*machine.Machine).Attempting)
	return <-permit
}

var _ batch.Gatherer = (*run)(nil)

func (r *run) Gather(member *batch.Member) {
	wait{run: r, member: member}.begin(func(m *machine.Machine, d *machine.Delivery) { m.Gathered(d, member.Bytes()) })
}

func (r *run) Leave(m delivery.Membership)      { r.membership.Store(&m) }
func (r *run) Membership() *delivery.Membership { return r.membership.Load() }

// startBatch carries out a [machine.RunBatch], under the stepper's lock.
func (f *feed) startBatch(b *machine.Batch) {
	var first *run
	members := make([]*batch.Member, len(b.Members))
	for i, d := range b.Members {
		w := f.waits.take(d)
		if members[i] = w.member; i == 0 {
			first = w.run
		}
	}
	f.tasks.Go(func() {
		ctx, cancel := context.WithCancel(f.outlet.values)
		defer cancel()
		defer context.AfterFunc(f.aborted, cancel)()
		if first.place != nil { // another consumer then has the keys
			defer context.AfterFunc(first.channel.ctx, cancel)()
		}
		f.config.Batch.Handler.Run(ctx, members, b.Until, func() { f.stepper.tell(func(m *machine.Machine) { m.BatchEnded(b) }) })
	})
}
