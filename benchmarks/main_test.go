package main

import (
	"bytes"
	"context"
	"encoding/json"
	"encoding/xml"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/millrace-go/millrace/benchmarks/internal/bed"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
)

func TestMain(m *testing.M) {
	// The baseline's dedup store cannot be stopped.
	testbroker.Main(m, goleak.IgnoreAnyFunction("github.com/ThreeDotsLabs/watermill/message/router/middleware.(*mapExpiringKeyRepository).cleanOutLoop"))
}

func TestEveryWorkloadRunsAndIsReported(t *testing.T) {
	dir := t.TempDir()
	jsonFile, svgFile := filepath.Join(dir, "results.json"), filepath.Join(dir, "chart.svg")
	var out, progress bytes.Buffer
	args := []string{
		"-url", testbroker.Shared(t).URL(), "-database", testbroker.Database(t),
		"-rounds", "1", "-scale", "0.005", "-workers", "4", "-json", jsonFile, "-svg", svgFile,
	}
	testrig.Must(t, run(t.Context(), args, &out, &progress))

	var got report
	text, err := os.ReadFile(jsonFile)
	testrig.Must(t, err)
	testrig.Must(t, json.Unmarshal(text, &got))
	if want := len(new(bench).workloads()); len(got.Workloads) != want {
		t.Errorf("%d of %d workloads", len(got.Workloads), want)
	}
	if !strings.Contains(got.Database, "fsync o") || !strings.Contains(out.String(), got.Database) {
		t.Errorf("the database's durability is not shown: %q", got.Database)
	}
	for _, w := range got.Workloads {
		if !strings.Contains(out.String(), w.Title) || !strings.Contains(progress.String(), w.Name+" 1/1") {
			t.Errorf("%s is not shown", w.Name)
		}
		for _, target := range w.Targets {
			if target.Got.Median <= 0 {
				t.Errorf("%s: %+v", w.Name, target)
			}
		}
	}
	var chart struct {
		Bars []struct{} `xml:"rect"`
	}
	text, err = os.ReadFile(svgFile)
	testrig.Must(t, err)
	if err := xml.Unmarshal(text, &chart); err != nil || len(chart.Bars) < 20 {
		t.Errorf("the chart has %d bars: %v", len(chart.Bars), err)
	}
}

func TestARunThatLosesAMessageFails(t *testing.T) {
	broker, err := bed.Dial(testbroker.Shared(t).URL())
	testrig.Must(t, err)
	defer broker.Close()
	b := &bench{Broker: broker, body: bed.Body(64), options: options{Scale: 1}}
	lazy := func(_ context.Context, _ topology.Queue, handle func(string) error) error { return handle("0") }
	if _, err := b.drain(20, 0, lazy)(t.Context()); err == nil || !strings.Contains(err.Error(), "1 of 20") {
		t.Errorf("the drain returned %v", err)
	}
}

func TestBodiesAreJSONOfTheSizeAskedFor(t *testing.T) {
	for size := bed.MinSize; size < 1100; size++ {
		if body := bed.Body(size); len(body) != size || !json.Valid(body) {
			t.Fatalf("size %d: %s", size, body)
		}
	}
}

func TestWrongFlagsAreNamed(t *testing.T) {
	for _, args := range [][]string{{"-size", "1"}, {"-rounds", "0"}, {"-scale", "NaN"}, {"-only", "nothing"}, {"-connections", "0"}} {
		if err := run(t.Context(), args, io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), args[0]) {
			t.Errorf("%v: %v", args, err)
		}
	}
}
