package doctor_test

import (
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
)

func distinctPolicyNames(t *testing.T, w *world) {
	for _, name := range []string{"pay", "pay-2", "pay-exchanges"} {
		w.declare(topology.Queue{Name: name, Retry: topology.Retry{Attempts: 1}})
	}
	w.policy("^pay", `{"message-ttl":60000,"max-length":1000,"alternate-exchange":"amq.fanout"}`)
	w.api(http.MethodPut, "policies/VHOST/millrace-pay-3", `{"pattern":"^other$","definition":{"max-length":1}}`)

	report, name := w.check(), regexp.MustCompile(`--priority \d+ (\S+)`)
	commands := map[string]string{"millrace-pay-3": "the policy that exists"}
	for _, h := range report.Hazards {
		for command := range strings.SplitSeq(h.Fix, " && ") {
			policy := name.FindStringSubmatch(command)[1]
			if other, taken := commands[policy]; taken && other != command {
				t.Errorf("%s\nreplaces\n%s", command, other)
			}
			commands[policy] = command
		}
	}
	if len(commands) < 7 { // at least one for the queues and one for the exchange of each layout
		t.Fatal(show(report))
	}
}

func placeholder(t *testing.T, w *world) {
	w.setPolicy("operator-policies", "dlq", `{"max-length":1000}`)
	w.wantOne(millrace.HazardPolicy, "max-length: 1000000000 is a placeholder", `'{"max-length":1000000000}'`)
	w.setPolicy("operator-policies", "dlq", `{"max-length":1000,"max-in-memory-bytes":88}`)
	if h := w.wantOne(millrace.HazardPolicy); strings.Contains(h.Text, "placeholder") {
		t.Error(h.Text)
	}
}
