//go:build slow

package examples_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
)

// A service whose libraries date from 2024, on the Go that Watermill 1.5.2 asks for.
const (
	olderModule = `module example.com/service

go 1.25.0

require (
	github.com/ThreeDotsLabs/watermill v1.4.6
	github.com/ThreeDotsLabs/watermill-amqp/v3 v3.0.2
	github.com/jackc/pgx/v5 v5.6.0
	github.com/redis/go-redis/v9 v9.6.1
	github.com/spf13/cobra v1.8.1
	go.opentelemetry.io/otel v1.30.0
	go.opentelemetry.io/otel/sdk v1.30.0
	go.opentelemetry.io/otel/sdk/metric v1.30.0
)
`
	olderImports = `package main

import (
	_ "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	_ "github.com/ThreeDotsLabs/watermill/message"
	_ "github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/redis/go-redis/v9"
	_ "github.com/spf13/cobra"
	_ "go.opentelemetry.io/otel"
	_ "go.opentelemetry.io/otel/sdk/metric"
	_ "go.opentelemetry.io/otel/sdk/trace"
)
`
	storeImports = `package main

import (
	_ "github.com/millrace-go/millrace/middleware/inbox"
	_ "github.com/millrace-go/millrace/middleware/redisdedup"
	_ "github.com/millrace-go/millrace/publisher/outbox"
)
`
)

var heavy = regexp.MustCompile(`chromedp|toxiproxy|prometheus|otel/exporters`)

// adopt makes a service, adds Millrace as the README says, and runs the quick start.
func adopt(t *testing.T, goMod string) (app string, env []string, before map[string]string) {
	node, top := testbroker.Shared(t), t.TempDir()
	release(t, filepath.Join(top, "millrace"), filepath.Join(top, "proxy"))
	app = filepath.Join(top, "service")
	env = []string{"GOWORK=off", "GOFLAGS=" + os.Getenv("GOFLAGS") + " -buildvcs=false", "GOBIN=" + app, "AMQP_URL=" + node.URL()}
	write(t, filepath.Join(app, "go.mod"), goMod)
	write(t, filepath.Join(app, "libraries.go"), olderImports)
	shell(t, app, env, "go mod tidy")
	before = versions(t, app, env)

	write(t, filepath.Join(app, "main.go"), read(t, "quickstart/main.go"))
	write(t, filepath.Join(app, "stores.go"), storeImports)
	shell(t, app, env, addingInReadme(t))
	inOrder(t, shell(t, app, env, "go run ."), `handled {"order_id":1} on attempt 2`)
	return app, env, before
}

// An SDK that stayed at 1.24 would not compile with the newer API.
func TestSlowAnOpenTelemetryThatIsTooOldIsRaisedAsAWhole(t *testing.T) {
	app, env, before := adopt(t, strings.ReplaceAll(olderModule, "v1.30.0", "v1.24.0"))
	const api, sdk = "go.opentelemetry.io/otel", "go.opentelemetry.io/otel/sdk/metric"
	if after := versions(t, app, env); before[sdk] != "v1.24.0" || after[sdk] != after[api] {
		t.Errorf("the SDK went from %s to %s, and the API to %s", before[sdk], after[sdk], after[api])
	}
}

func TestSlowAServiceKeepsItsOlderLibrariesAndGo(t *testing.T) {
	app, env, before := adopt(t, olderModule)
	after := versions(t, app, env)
	delete(before, "github.com/rabbitmq/amqp091-go") // the one upgrade, for its fixes
	for name, version := range before {
		if after[name] != version {
			t.Errorf("%s moved from %s to %s", name, version, after[name])
		}
	}
	inOrder(t, shell(t, app, env, "go test -mod=mod -v -run GlobalProviders "+module+"/internal/telemetry"), "--- PASS: TestGlobalProviders")

	for name := range versions(t, "..", env) {
		if heavy.MatchString(name) {
			t.Errorf("users would get %s: move what needs it to a module of its own", name)
		}
	}
}

// versions returns what a go.mod asks for: its Go, and each module, indirect or not.
func versions(t *testing.T, dir string, env []string) map[string]string {
	all := map[string]string{}
	for line := range strings.Lines(shell(t, dir, env, "go mod graph")) {
		from, to, _ := strings.Cut(strings.TrimSpace(line), " ")
		if name, version, _ := strings.Cut(to, "@"); !strings.Contains(from, "@") {
			all[name] = version
		}
	}
	if all["go"] == "" || all["github.com/jackc/pgx/v5"] == "" {
		t.Fatalf("the versions in %s were not understood: %v", dir, all)
	}
	return all
}
