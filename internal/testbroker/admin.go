package testbroker

import (
	"encoding/json"
	"sync"
	"testing"
)

// Permissions are RabbitMQ's three patterns over queue and exchange names. An
// empty one allows nothing.
type Permissions struct {
	Configure, Write, Read string
}

// AllowAll returns the permissions that refuse nothing.
func AllowAll() Permissions { return Permissions{Configure: ".*", Write: ".*", Read: ".*"} }

// AddUser adds an account that has no permissions yet.
func (n *Node) AddUser(t testing.TB, user, password string) {
	t.Helper()
	must(t, n.addUser(user, password))
}

func (n *Node) addUser(user, password string) error {
	return n.eval(nil, `ok = rabbit_auth_backend_internal:add_user(%s, %s, <<"test">>)`, user, password)
}

// SetPassword changes an account's password. Its open connections stay open.
func (n *Node) SetPassword(t testing.TB, user, password string) {
	t.Helper()
	must(t, n.eval(nil, `ok = rabbit_auth_backend_internal:change_password(%s, %s, <<"test">>)`, user, password))
}

// AddVhost adds a vhost in which guest may do anything.
func (n *Node) AddVhost(t testing.TB, vhost string) {
	t.Helper()
	must(t, n.eval(nil, `ok = rabbit_vhost:add(%s, <<"test">>)`, vhost))
	n.SetPermissions(t, "guest", vhost, AllowAll())
	must(t, n.makeStrict(vhost))
}

// SetPermissions replaces an account's permissions in a vhost. A channel that is
// already open may remember what it was allowed.
func (n *Node) SetPermissions(t testing.TB, user, vhost string, p Permissions) {
	t.Helper()
	must(t, n.setPermissions(user, vhost, p))
}

func (n *Node) setPermissions(user, vhost string, p Permissions) error {
	return n.eval(nil, `ok = rabbit_auth_backend_internal:set_permissions(%s, %s, %s, %s, %s, <<"test">>)`,
		user, vhost, p.Configure, p.Write, p.Read)
}

// SetPolicy applies a definition, such as {"max-length": 1}, to the queues whose
// names match a regular expression. Queues take it up a moment later.
func (n *Node) SetPolicy(t testing.TB, name, pattern string, definition map[string]any) {
	t.Helper()
	encoded, err := json.Marshal(definition)
	must(t, err)
	must(t, n.eval(nil, `ok = rabbit_policy:parse_set(<<"/">>, %s, %s, %s, <<"0">>, <<"queues">>, <<"test">>)`,
		name, pattern, string(encoded)))
}

// ClearPolicy removes a policy.
func (n *Node) ClearPolicy(t testing.TB, name string) {
	t.Helper()
	must(t, n.eval(nil, `ok = rabbit_policy:delete(<<"/">>, %s, <<"test">>)`, name))
}

// clients binds Clients to the process and name of each open connection that is
// not this package's own. One that closes meanwhile fails the pattern and is
// skipped, as is one that has not yet sent its properties in the handshake.
const clients = `Clients = [{Pid, Name} ||
	Pid <- rabbit_networking:local_connections(),
	[{client_properties, Props}] <- [catch rabbit_networking:connection_info(Pid, [client_properties])],
	is_list(Props),
	Name <- [case lists:keyfind(<<"connection_name">>, 1, Props) of {_, _, N} -> N; false -> <<>> end],
	Name =/= <<"` + ownConnection + `">>], `

// Connections returns the sorted names that the node's clients, in any vhost,
// gave their connections; "" stands for one without a name. This package's own
// connections are left out.
func (n *Node) Connections(t testing.TB) []string {
	t.Helper()
	var names []string
	must(t, n.eval(&names, clients+`lists:sort([Name || {_, Name} <- Clients])`))
	return names
}

// CloseConnections closes each connection that [Node.Connections] lists, as an
// operator would: the client gets CONNECTION_FORCED.
func (n *Node) CloseConnections(t testing.TB) {
	t.Helper()
	n.mustBePrivate(t)
	must(t, n.eval(nil, clients+`[catch rabbit_networking:close_connection(Pid, "closed by a test") || {Pid, _} <- Clients]`))
}

// MemoryAlarm raises or clears the memory alarm, which blocks a connection once
// it publishes.
func (n *Node) MemoryAlarm(t testing.TB, on bool) {
	t.Helper()
	n.alarm(t, "memory", on)
}

// DiskAlarm raises or clears the disk alarm, which blocks a connection once it
// publishes.
func (n *Node) DiskAlarm(t testing.TB, on bool) {
	t.Helper()
	n.alarm(t, "disk", on)
}

func (n *Node) alarm(t testing.TB, resource string, on bool) {
	t.Helper()
	n.mustBePrivate(t)
	change := `rabbit_alarm:clear_alarm(Alarm)`
	if on {
		change = `rabbit_alarm:set_alarm({Alarm, []})`
	}
	// The change is asynchronous; get_alarms queues up behind it.
	must(t, n.eval(nil, `Alarm = {resource_limit, binary_to_atom(%s), node()}, `+change+`, rabbit_alarm:get_alarms()`, resource))
}

// findQueue binds Queue to the queue that the first argument names.
const findQueue = `{ok, Queue} = rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, %s)), `

// QueueArguments returns the arguments that a queue was declared with. Whole
// numbers are int64, whatever their width on the wire.
func (n *Node) QueueArguments(t testing.TB, queue string) map[string]any {
	t.Helper()
	var raw map[string]json.RawMessage
	must(t, n.eval(&raw, findQueue+`maps:from_list([{K, V} || {K, _, V} <- amqqueue:get_arguments(Queue)])`, queue))
	args := make(map[string]any, len(raw))
	for key, encoded := range raw {
		var value any
		must(t, json.Unmarshal(encoded, &value))
		if whole, err := json.Number(encoded).Int64(); err == nil {
			value = whole
		}
		args[key] = value
	}
	return args
}

// QueueLeader returns the [Node.Name] of the node that leads a quorum queue, or
// holds a classic one. During an election it waits for the result.
func (n *Node) QueueLeader(t testing.TB, queue string) string {
	t.Helper()
	var leader string
	poll(t, "a leader of "+queue, func() (err error) {
		leader, err = n.queueLeader(queue)
		return err
	})
	return leader
}

func (n *Node) queueLeader(queue string) (leader string, err error) {
	// Only a live leader answers ra:members.
	err = n.eval(&leader, findQueue+`atom_to_binary(case amqqueue:get_pid(Queue) of
		Pid when is_pid(Pid) -> node(Pid);
		{Ra, _} -> {ok, _, {_, Leader}} = ra:members({Ra, node()}), Leader
	end)`, queue)
	return leader, err
}

// SuspendLeader freezes this node's member of a quorum queue, which on a single
// node is its leader, until resume is called or the test ends. Requests to it
// wait, and no other queue is affected.
func (n *Node) SuspendLeader(t testing.TB, queue string) (resume func()) {
	t.Helper()
	// A suspension ends with the process that asked for it, so one has to stay.
	var holder string
	must(t, n.eval(&holder, findQueue+`{Ra, _} = amqqueue:get_pid(Queue), Caller = self(),
		Holder = spawn(fun() -> erlang:suspend_process(whereis(Ra)), Caller ! {self(), suspended}, receive resume -> ok end end),
		receive {Holder, suspended} -> list_to_binary(pid_to_list(Holder)) after 10000 -> error(not_suspended) end`, queue))
	resume = sync.OnceFunc(func() { must(t, n.eval(nil, `list_to_pid(binary_to_list(%s)) ! resume`, holder)) })
	t.Cleanup(resume)
	return resume
}
