package testbroker

import (
	"strconv"
	"testing"
)

// SetDefaultQueueType sets the type that a queue in vhost "/" gets if it is declared without one.
func (n *Node) SetDefaultQueueType(t testing.TB, queueType string) {
	t.Helper()
	n.mustBePrivate(t)
	must(t, n.eval(nil, `Metadata = #{default_queue_type => %s},
		case erlang:function_exported(rabbit_vhost, update_metadata, 3) of
			true -> rabbit_vhost:update_metadata(<<"/">>, Metadata, <<"test">>);
			false -> rabbit_misc:execute_mnesia_transaction(fun() ->
				rabbit_vhost:update(<<"/">>, fun(Vhost) -> vhost:merge_metadata(Vhost, Metadata) end) end)
		end`, queueType))
}

// SetMaxMessageSize sets the largest body that channels take from now on. Messages that are queued stay.
func (n *Node) SetMaxMessageSize(t testing.TB, size int) {
	t.Helper()
	n.mustBePrivate(t)
	must(t, n.eval(nil, `Size = binary_to_integer(%s),
		application:set_env(rabbit, max_message_size, Size), persistent_term:put(max_message_size, Size)`, strconv.Itoa(size)))
}
