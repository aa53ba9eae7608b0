package main

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/millrace-go/millrace/internal/testrecord"
)

func TestCommandsFlagsAndJSONKeepToTheirRecord(t *testing.T) {
	var lines []string
	var walk func(*cobra.Command)
	walk = func(cmd *cobra.Command) {
		lines = append(lines, cmd.CommandPath())
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			lines = append(lines, fmt.Sprintf("%s --%s %s", cmd.CommandPath(), f.Name, f.Value.Type()))
			if f.Shorthand != "" {
				lines = append(lines, fmt.Sprintf("%s -%s is --%s", cmd.CommandPath(), f.Shorthand, f.Name))
			}
		})
		for _, sub := range cmd.Commands() {
			walk(sub)
		}
	}
	walk(new(app).rootCommand())

	// The fields of the library's own types are in the record of the API.
	for name, output := range map[string]reflect.Type{
		"a change": reflect.TypeFor[outcome](), "dlq list": reflect.TypeFor[listed](), "dlq show": reflect.TypeFor[shown](),
		"publish": reflect.TypeFor[published](), "status": reflect.TypeFor[health](), "topology": reflect.TypeFor[planned](),
		"doctor": reflect.TypeFor[diagnosis](), "waiting": reflect.TypeFor[wait](), "schedules list": reflect.TypeFor[schedule](),
		"a change of a schedule": reflect.TypeFor[scheduleOutcome](),
	} {
		for _, field := range reflect.VisibleFields(output) {
			if key, _, _ := strings.Cut(field.Tag.Get("json"), ","); key != "" && key != "-" {
				lines = append(lines, fmt.Sprintf("JSON of %s: %s %s", name, key, field.Type))
			}
		}
	}
	testrecord.Check(t, "../../.ci/api/command.txt", lines)
}
