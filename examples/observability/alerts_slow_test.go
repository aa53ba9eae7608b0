//go:build slow

package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/testtool"
)

// The server judges them, since conda-forge's Prometheus comes without promtool.
func TestSlowPrometheusAcceptsTheAlertRules(t *testing.T) {
	server, err := testtool.Prometheus.Find(t.Context())
	testrig.Must(t, err)
	rules, err := os.ReadFile("alerts.yml")
	testrig.Must(t, err)

	if ok, log := startsWith(t, server.Path, string(rules)); !ok {
		t.Errorf("the rules are refused:\n%s", log)
	}
	if ok, _ := startsWith(t, server.Path, strings.Replace(string(rules), "rate(", "rate((", 1)); ok {
		t.Error("a broken rule is accepted too")
	}
}

func startsWith(t *testing.T, server, rules string) (ok bool, log string) {
	dir := t.TempDir()
	for name, text := range map[string]string{"alerts.yml": rules, "prometheus.yml": "rule_files: [alerts.yml]"} {
		testrig.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	ctx, cancel := context.WithTimeout(t.Context(), testbroker.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, server, "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0")
	cmd.Dir = dir
	stderr, err := cmd.StderrPipe()
	testrig.Must(t, err)
	testrig.Must(t, cmd.Start())
	for lines := bufio.NewScanner(stderr); !ok && lines.Scan(); {
		log += fmt.Sprintln(lines.Text())
		ok = strings.Contains(lines.Text(), "Server is ready")
	}
	cancel()
	_ = cmd.Wait() // it has failed, or been killed
	return ok, log
}
