package main

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/benchmarks/internal/bed"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/router"
)

func TestAnInsertThatStoresNothingFailsTheRunAndLeavesNoTable(t *testing.T) {
	broker, err := bed.Dial(testbroker.Shared(t).URL())
	testrig.Must(t, err)
	defer broker.Close()
	database, err := bed.OpenDatabase(t.Context(), testbroker.Database(t), 2)
	testrig.Must(t, err)
	defer database.Close()
	b := &bench{Broker: broker, database: database, body: bed.Body(64), options: options{Scale: 1}}
	for sql, want := range map[string]string{"SELECT 1": "has 0 rows, and should have 20", "SELECT 1/0": "division by zero"} {
		faulty := func(r *router.Router, c router.Consumer, _ string, store store) error {
			return r.Handle(c, func(msg *message.Message) error { return store(msg.Context(), []*message.Message{msg}, sql) })
		}
		if _, err := b.insert(20, faulty)(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: the run returned %v", sql, err)
		}
	}
	var tables int
	testrig.Must(t, database.QueryRow(t.Context(), "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'").Scan(&tables))
	if tables != 0 {
		t.Errorf("%d tables are left", tables)
	}
}

func TestWithoutADatabaseInsertsAreLeftOutUnlessAskedFor(t *testing.T) {
	t.Setenv("DATABASE_URL", "")
	if err := run(t.Context(), []string{"-only", "insert"}, io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), "DATABASE_URL") {
		t.Errorf("-only insert returned %v", err)
	}
	var b bench
	var note bytes.Buffer
	left, err := b.openDatabase(t.Context(), b.workloads(), &note)
	if err != nil || len(left) != len(b.workloads())-1 || !strings.Contains(note.String(), "insert") {
		t.Errorf("%d workloads, note %q, error %v", len(left), &note, err)
	}
}
