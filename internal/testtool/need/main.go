// Need finds or installs programs as the tests would, and prints their paths.
//
//	need NAME...
//
// go test hides what a passing test prints, so the scripts run this first. The
// name cache prints the folder into which programs are installed.
package main

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/millrace-go/millrace/internal/testtool"
)

var programs = map[string]testtool.Program{
	"cc": testtool.CC, "chromium": testtool.Chromium, "git": testtool.Git, "go": testtool.Go, "npm": testtool.NPM,
	"pgbouncer": testtool.PgBouncer, "postgres": testtool.Postgres, "prometheus": testtool.Prometheus,
	"rabbitmq": testtool.RabbitMQ, "redis": testtool.Redis,
}

func main() {
	code := 0
	for _, name := range os.Args[1:] {
		if path, err := find(name); err != nil {
			fmt.Fprintln(os.Stderr, "millrace:", err)
			code = 1
		} else {
			fmt.Println(path)
		}
	}
	os.Exit(code)
}

func find(name string) (string, error) {
	if name == "cache" {
		return testtool.Cache()
	}
	program, ok := programs[name]
	if !ok {
		return "", fmt.Errorf("%q is not one of %s", name, strings.Join(slices.Sorted(maps.Keys(programs)), ", "))
	}
	found, err := program.Find(context.Background())
	if err == nil {
		fmt.Fprintf(os.Stderr, "millrace: using %s (%s)\n", strings.TrimSpace(program.String()+" "+found.Version), found.Path)
	}
	return found.Path, err
}
