package main

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

func TestItServesWhatItsAlertRulesName(t *testing.T) {
	node := testbroker.Shared(t)
	rules, err := os.ReadFile("alerts.yml")
	testrig.Must(t, err)
	cmd := exec.CommandContext(t.Context(), filepath.Join(testrig.Build(t, "."), "observability"), "-listen", "127.0.0.1:0")
	cmd.Env, cmd.Stderr = append(os.Environ(), "AMQP_URL="+node.URL()), os.Stderr
	stdout, err := cmd.StdoutPipe()
	testrig.Must(t, err)
	testrig.Must(t, cmd.Start())
	out := bufio.NewReader(stdout)
	first, err := out.ReadString('\n')
	testrig.Must(t, err)
	base := regexp.MustCompile(`http://[^/]+`).FindString(first)
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	get := func(path string) string {
		response, err := client.Get(base + path)
		testrig.Must(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		testrig.Must(t, err)
		return string(body)
	}

	// Metrics and labels alike.
	missing := regexp.MustCompile(`\b(millrace|messaging|error)_\w+`).FindAllString(string(rules), -1)
	if len(missing) < 30 {
		t.Fatalf("only these names were found in the rules: %v", missing)
	}
	defer func() {
		if t.Failed() {
			t.Logf("not in the scrape: %v", missing)
		}
	}()
	testbroker.Eventually(t, "a scrape with every name", func() bool {
		scrape := get("/metrics")
		missing = slices.DeleteFunc(missing, func(name string) bool {
			return strings.Contains(scrape, "\n"+name+"{") || strings.Contains(scrape, name+`="`)
		})
		return len(missing) == 0
	})
	testbroker.Eventually(t, "the failures to show", func() bool { return strings.Contains(get("/healthz"), `"check":"error_rate"`) })
	alert, err := out.ReadString('\n')
	testrig.Must(t, err)
	if !strings.Contains(alert, "alert: ") {
		t.Errorf("it printed %q, want an alert", alert)
	}
	testrig.Must(t, cmd.Process.Signal(os.Interrupt))
	_, _ = io.Copy(io.Discard, out)
	testrig.Must(t, cmd.Wait())
}
