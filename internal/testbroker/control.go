package testbroker

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// Ctl runs rabbitmqctl against the node and returns its output. A call costs
// about a second of CPU, so prefer the other methods where one fits.
func (n *Node) Ctl(args ...string) (string, error) {
	dist, err := reservePort()
	if err != nil {
		return "", err
	}
	defer dist.release()

	ctx, cancel := context.WithTimeout(context.Background(), bootTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, n.site.server.Sibling("rabbitmqctl"), args...)
	cmd.Dir = n.site.home
	cmd.Env = append(n.env(), "RABBITMQ_CTL_DIST_PORT_MIN="+dist.String(), "RABBITMQ_CTL_DIST_PORT_MAX="+dist.String())
	out, err := cmd.CombinedOutput()
	if err != nil {
		return string(out), fmt.Errorf("rabbitmqctl %s: %w\n%s", strings.Join(args, " "), err, out)
	}
	return string(out), nil
}

// RestartCommand returns a command line for the RestartServiceCommand of
// Watermill's pubsub/tests. It restarts the broker inside the running VM, as
// rabbitmqctl's stop_app and start_app do. Use it on a private node.
func (n *Node) RestartCommand() []string {
	// The suite starts a second restart without waiting for the first. And rabbit:start does
	// nothing while the process rabbit_boot lives, which it does for a moment after a start.
	const restart = `global:trans({restart, self()}, fun() ->
		Boot = monitor(process, rabbit_boot),
		receive {'DOWN', Boot, _, _, _} -> ok end,
		ok = rabbit:stop(), ok = rabbit:start()
	end, [node()]).`
	const script = `expr=$1; shift; test "$(echo "$expr" | "$@")" = "{ok, ok}"`
	return append([]string{"sh", "-c", script, "restart", restart}, n.erlCall()...)
}

// erlCall is a command line that evaluates its input on the node. Being a small
// C program, erl_call takes milliseconds; and the answers are current, which
// those of the management plugin are not.
func (n *Node) erlCall(flags ...string) []string {
	home := "HOME=" + n.site.home // for the cookie
	return append([]string{"env", home, filepath.Join(n.site.erlang.Runtime, "erl_call"), "-address", n.distPort.addr(), "-R", "-e"}, flags...)
}

// Eval is for a change that no other method makes: it evaluates Erlang expressions on the
// node, with each %s of format replaced by an argument as a binary. Unless result is nil,
// it receives the value, by way of JSON.
func (n *Node) Eval(t testing.TB, result any, format string, args ...string) {
	t.Helper()
	must(t, n.eval(result, format, args...))
}

// eval evaluates Erlang expressions on the node, with each %s of format replaced
// by an argument as a binary. Unless result is nil, it receives the value, by
// way of JSON. An expression fails by raising, as a failed match does.
func (n *Node) eval(result any, format string, args ...string) error {
	binaries := make([]any, len(args))
	for i, arg := range args {
		binaries[i] = erlangBinary(arg)
	}
	expr := fmt.Sprintf(format, binaries...)
	if result == nil {
		expr += ", null"
	}
	program := `io:put_chars(base64:encode(iolist_to_binary(
		try rabbit_json:encode(begin ` + expr + ` end)
		catch Class:Reason -> io_lib:format("~p: ~p", [Class, Reason]) end))).` + "\n"

	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	argv := n.erlCall("-fetch_stdout", "-no_result_term")
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Stdin = strings.NewReader(program)
	out, err := cmd.CombinedOutput()
	if err != nil {
		return fmt.Errorf("erl_call to %s: %w: %s", n.name, err, out)
	}
	// Base64 carries the answer past erl_call's handling of character sets.
	answer, err := base64.StdEncoding.DecodeString(string(out))
	if err != nil {
		return fmt.Errorf("erl_call to %s printed %q: %w", n.name, out, err)
	}
	if !json.Valid(answer) {
		return fmt.Errorf("%s with %q failed: %s", format, args, answer)
	}
	if result == nil {
		return nil
	}
	return json.Unmarshal(answer, result)
}

// erlangBinary spells s as a list of bytes, which needs no escaping.
func erlangBinary(s string) string {
	bytes := make([]string, len(s))
	for i := range len(s) {
		bytes[i] = strconv.Itoa(int(s[i]))
	}
	return "<<" + strings.Join(bytes, ",") + ">>"
}
