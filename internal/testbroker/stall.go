package testbroker

import (
	"sync"
	"testing"
)

// StallDeadLettering keeps a quorum queue from moving on what expires in it, as an unlucky
// restart does, until resume is called or the test ends. The queue itself goes on working.
func (n *Node) StallDeadLettering(t testing.TB, queue string) (resume func()) {
	t.Helper()
	var holder string
	poll(t, "the dead-letter worker of "+queue, func() error {
		// The worker monitors its queue. A suspension ends with the process that asked for it.
		return n.eval(&holder, findQueue+`{Ra, _} = amqqueue:get_pid(Queue), Caller = self(),
			{monitored_by, Monitors} = process_info(whereis(Ra), monitored_by),
			[Worker] = [Pid || {_, Pid, _, _} <- supervisor:which_children(rabbit_fifo_dlx_sup), lists:member(Pid, Monitors)],
			Holder = spawn(fun() -> erlang:suspend_process(Worker), Caller ! {self(), suspended}, receive resume -> ok end end),
			receive {Holder, suspended} -> list_to_binary(pid_to_list(Holder)) after 10000 -> error(not_suspended) end`, queue)
	})
	resume = sync.OnceFunc(func() { must(t, n.eval(nil, `list_to_pid(binary_to_list(%s)) ! resume`, holder)) })
	t.Cleanup(resume)
	return resume
}
