package main

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/topology/doctor"
)

func TestDoctorGivesFindingsFixesAndExitCodes(t *testing.T) {
	t.Parallel()
	node := testbroker.Private(t, testbroker.WithManagement(), testbroker.WithoutStrict())
	s, api := shell{t: t, url: node.URL()}, node.ManagementURL("guest", "guest")
	doctor := func(code int, args ...string) result {
		t.Helper()
		return s.run(code, append([]string{"doctor", "--management-url", api}, args...)...)
	}
	layout := []string{"orders", "--bind", "shop=order.*", "--delays", "5s", "--ladder", "1s", "--shared-rate", "api.dlq"}
	doctor(exitUnchecked).says(`millrace: found no hazard, but examined no queue`, `vhost "/"`).lacks("--management-url")
	if doctor(exitUnchecked, "--json").objects()[0]["ok"] != false {
		t.Error("an empty vhost is ok")
	}
	s.run(0, append([]string{"topology", "apply", "--yes"}, layout...)...)

	doctor(0).says("RabbitMQ "+node.Version(), "Found no hazard", "Not checked: max_message_size")
	doctor(0, layout...)
	doctor(0, "--json").says(`"millrace.rate.api.dlq"`)
	doctor(0, "millrace.rate.api.dlq").lacks("work queue")
	s.run(0, "status", "--min-consumers", "0", "--management-url", api).says("orders.dlq").lacks("millrace.rate")
	doctor(exitUnhealthy, "orders", "--delays", "7s").says(`WARNING missing: orders the broker lacks queue "orders.retry.7s"`)
	doctor(exitUnhealthy, "orders", "--bind", "shop=other").says(`with key "other"`)
	doctor(exitUnhealthy, "orders", "--handler-timeout", "1h").says("consumer_timeout")

	node.SetPolicy(t, "evil\x1b[2J", "orders.dlq", map[string]any{"expires": 3600000})
	found := doctor(exitUnhealthy).says("CRITICAL policy: orders", "found 1 hazard")
	found.lacks("\x1b")
	t.Log("\n" + found.stdout)
	doctor(0, "--ignore", "policy=orders")
	s.run(exitUnhealthy, "doctor", "--shard", "east="+node.URL(), "--management-url", "east="+api).says("orders on shard east")
	report := doctor(exitUnhealthy, "--json").objects()[0]
	node.Shell(t, report["hazards"].([]any)[0].(map[string]any)["fix"].(string))
	if report["ok"] != false || doctor(0, "--json").objects()[0]["ok"] != true {
		t.Error("ok does not follow the exit code")
	}

	refused := shell{t: t, url: node.URLFor("guest", "hunter2", "/")}
	refused.run(exitUnchecked, "doctor", "--management-url", api).says("millrace: found no hazard, but the AMQP login was refused").lacks("hunter2")

	api = node.ManagementURL("guest", "hunter2")
	doctor(exitUnchecked, "orders").says("the management API refused the account").lacks("API's address")
	doctor(exitUnchecked, "orders").says("Cannot read the management API", "401", "Not checked: Policies").lacks("hunter2")
	doctor(exitUnhealthy, "ordres").says(`"ordres" is missing`)
	s.url = node.URLFor("guest", "hunter2", "/")
	doctor(exitFailed).says("refused").lacks("hunter2")
}

func TestDoctorAsksForAnAddressOnlyWhereNoneWasGiven(t *testing.T) {
	report := doctor.Report{Brokers: []doctor.Broker{
		{Shard: "a", Trouble: "connection refused"},
		{Shard: "b", Trouble: "connection refused"},
		{Shard: "c", Trouble: "HTTP 401 Unauthorized"},
		{Shard: "d"},
		{Shard: "e", Queues: []string{"orders"}},
	}}
	reasons := inconclusive(report, doctor.Config{ShardURLs: map[string]string{"b": "http://unused"}})
	wants := []string{"^on shard a .*--management-url$", "^on shard b .*the given address", "^on shard c .*refused the account", "^on shard d examined no queue"}
	if !slices.EqualFunc(reasons, wants, func(reason, want string) bool { return regexp.MustCompile(want).MatchString(reason) }) {
		t.Errorf("got %q", reasons)
	}
}

func TestDoctorRefusesWrongUseBeforeItConnects(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("it connected") }))
	defer server.Close()
	s := shell{t: t, url: "amqp://" + server.Listener.Addr().String()}
	for want, args := range map[string][]string{
		"--management-url: it is not": {"--management-url", "amqp://u:hunter2@h"},
		"name it":                     {"--management-url", server.URL, "--delays", "1s"},
		"--ignore takes":              {"--management-url", server.URL, "--ignore", "polcy"},
		"NAME=URL":                    {"--management-url", server.URL + "/?hunter2", "--shard", "a=" + s.url},
		"address goes in":             {"http://u:hunter2@h", "--management-url", server.URL},
	} {
		s.run(exitUsage, append([]string{"doctor"}, args...)...).says(want).lacks("hunter2")
	}
}
