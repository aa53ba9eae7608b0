package main

import (
	"bufio"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology"
)

func TestTopologyDeclaresWhatAServiceWould(t *testing.T) {
	w := newWorld(t)
	q, exchange := testbroker.Name(t), testbroker.Name(t)
	apply := []string{"topology", "apply", q, "--delays", "2s,1d", "--priorities", "--bind", "high:direct:" + exchange + "=rush", "--max-length", "9"}
	w.run(0, "topology", "print", q, "--consumer-timeout", "2h").says("x-consumer-timeout", "7200000")
	w.run(0, "topology", "print", q, "--bind-existing", "ring=10", "--json").says(`"name":"ring","kind":"","existing":true`)
	apply = append(apply, "--consumer-timeout", "2h")
	w.run(exitUnconfirmed, apply...).says(q + ".retry.2s")
	w.run(0, append(apply, "--dry-run")...)
	w.run(exitUnhealthy, "status", q).says(q + " is missing")
	w.run(0, append(apply, "--yes")...)
	w.run(exitFailed, "topology", "apply", q, "--yes").says("x-max-length")

	w.typing("\xff\n").run(0, "publish", "--exchange", exchange, "rush")
	w.run(exitFailed, "publish", "--exchange", exchange, "slow", "x").says("unroutable")
	w.run(exitFailed, "publish", q+"-missing", "x").says("--exchange")
	w.run(0, "status", q, "--delays", "2s,1d", "--min-consumers", "0").says(q+".high work 1 0", q+".low.retry.2s retry 0").lacks("missing")
	w.run(exitUnhealthy, "status", q, "--min-consumers", "0", "--max-ready", "0").says("1 message waiting", "--delays")
	w.run(exitUnhealthy, "status", w.q).says("0 consumers").lacks(".high")
	equal(t, w.Node.Take(t, q+".high", 1)[0].Body, 0xff, '\n')
}

func TestTopologyDeclaresASharedRatesQueue(t *testing.T) {
	w := newWorld(t)
	limit := topology.SharedRate{Name: testbroker.Name(t)}
	w.run(exitUsage, "topology", "print", "--shared-rate", "").says("is empty")
	w.run(0, "topology", "apply", "--shared-rate", limit.Name, "--yes").says(limit.Queue() + " rate")
	if got := w.Node.QueueArguments(t, limit.Queue()); got["x-single-active-consumer"] != true {
		t.Errorf("its arguments are %v", got)
	}
	w.run(exitFailed, "schedules", "list", "--scheduler", limit.Queue()).says("not a scheduler's queue")
}

func TestADelayedMessageGoesByTheLadder(t *testing.T) {
	w := newWorld(t)
	ladder := topology.Ladder{Name: testbroker.Name(t)}
	w.run(0, "topology", "apply", "--ladder", "100ms", "--ladder-name", ladder.Name, "--yes")
	w.run(0, "dlq", "list", w.q, "--dlq", ladder.OrphansQueue(), "--all-queues").says("No dead letters")
	id := w.run(0, "publish", w.q, "later", "--delay", "100ms", "--ladder-name", ladder.Name, "--type", "report", "--json").objects()[0]["id"]
	got := w.Node.Take(t, w.q, 1)[0]
	equal(t, []any{got.MessageId, got.Type, got.Headers["millrace-delay-ladder"]}, id, "report", any(ladder.Name))
}

func TestEveryShardIsCoveredEvenPastALetterThatCannotBeReplayed(t *testing.T) {
	w := newWorld(t)
	w.Shards(2)
	var flags []string
	for i, shard := range w.Config.Connection.Shards {
		flags = append(flags, "--shard", shard.Name+"="+shard.URLs[0])
		one := shell{t: t, url: shard.URLs[0]}
		one.run(0, "topology", "apply", w.q, "--yes")
		one.run(0, "publish", w.DLQ(), "x", "--header", "x-failure-reason=exhausted", "--header", "x-work-queue="+[]string{"gone", w.q}[i])
	}
	w.run(0, append([]string{"dlq", "list", w.q, "--json"}, flags...)...).says(`"gone"`, `"`+w.q+`"`)
	w.run(exitFailed, append([]string{"dlq", "replay", w.q, "--yes"}, flags...)...).says(`shard "s0"`)
	w.run(0, append([]string{"dlq", "list", w.q, "--json"}, flags...)...).says(`"gone"`).lacks(`"` + w.q + `"`)
}

func TestErrorsSayWhatToDoAndHoldNoPassword(t *testing.T) {
	w := newWorld(t)
	const secret = "s3cret"
	proxy := w.Node.Proxy(t)
	proxy.Down()
	down := shell{t: t, url: "amqp://ann:" + secret + "@" + proxy.Addr() + "/"}
	down.run(exitFailed, "status", w.q, "--connect-timeout", "200ms").says("cannot reach the broker", proxy.Addr()).lacks(secret)
	down.run(exitFailed, "dlq", "list", w.q, "--url", w.Node.URLFor("ann", secret, "/")).says("check the user").lacks(secret)
	down.run(0, "ui", "--help").says("--read-only").lacks(secret)
	down.run(0, "completion", "bash").says("__start_millrace")
	down.run(0, "__complete", "dlq", "list", "q", "--reason", "").says("exhausted", "consumer_timeout")
	const files, noFiles = "ShellCompDirectiveDefault", "ShellCompDirectiveNoFileComp"
	down.run(0, "__complete", "dlq", "list", "").says(noFiles)
	down.run(0, "__complete", "dlq", "list", "q", "--url", "").says(noFiles)
	down.run(0, "__complete", "publish", "--file", "").says(files)
	shell{t: t}.run(exitUsage, "status", "q").says("AMQP_URL")
	for args, advice := range map[string]string{
		down.url:                             "unknown command",
		"status " + down.url:                 "--url",
		"status q -url=" + down.url:          "--help",
		"status q --url=" + down.url + "%zz": "percent-encode",
		"dlq lst":                            `did you mean "list"`,
		"dlq list":                           "QUEUE",
		"dlq delete q --id=":                 "empty",
		"dlq delete q --error=":              "empty",
		"dlq delete q --error a --error b":   "twice",
		"dlq delete q --limit 0":             "from 1",
		"dlq list q --since soon":            "2h or 3d",
		"dlq list q --since 1h --until 2h":   "swap",
		"dlq replay q --rate -1":             "--rate",
		"publish q":                          "empty",
		"topology print":                     "QUEUE",
	} {
		down.run(exitUsage, strings.Fields(args)...).says(advice).lacks(secret)
	}
}

func TestThePageIsServedUntilInterrupted(t *testing.T) {
	w := newWorld(t)
	const token = "a-token-that-is-long-enough"
	cmd := w.command("ui", w.q, "--listen", "127.0.0.1:0", "--read-only", "--json")
	cmd.Env = append(cmd.Env, tokenVariable+"="+token)
	pipe, err := cmd.StdoutPipe()
	must(t, err)
	wait := w.start(cmd)
	var listening struct{ URL string }
	must(t, json.NewDecoder(bufio.NewReader(pipe)).Decode(&listening))
	address, err := url.Parse(listening.URL)
	must(t, err)

	for offered, want := range map[string]bool{"wrong": false, token: true} {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+address.Host+"/", nil)
		must(t, err)
		request.Close = true
		request.Header.Set("Authorization", "Bearer "+offered)
		response, err := http.DefaultClient.Do(request)
		must(t, err)
		body, err := io.ReadAll(response.Body)
		must(t, err)
		must(t, response.Body.Close())
		equal(t, []bool{response.StatusCode == http.StatusOK, strings.Contains(string(body), w.q)}, want, want)
	}
	must(t, cmd.Process.Signal(os.Interrupt))
	equal(t, []int{wait()}, 0)
}
