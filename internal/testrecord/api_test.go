package testrecord_test

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testrecord"
)

const module = "github.com/millrace-go/millrace"

func TestTheExportedAPIKeepsToItsRecord(t *testing.T) {
	// With the test's own flag, the packages are compiled already.
	info, ok := debug.ReadBuildInfo()
	race := ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	list := exec.CommandContext(t.Context(), "go", "list", fmt.Sprint("-race=", race), "-export", "-f", "{{.Name}} {{.ImportPath}} {{.Export}}",
		module, module+"/topology/...", module+"/publisher/...", module+"/middleware/...", module+"/router/...")
	list.Stderr = os.Stderr
	out, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	var lines []string
	for line := range strings.Lines(string(out)) {
		fields := strings.SplitN(strings.TrimSpace(line), " ", 3)
		if strings.Contains(fields[1], "/internal/") {
			continue
		}
		open := func(string) (io.ReadCloser, error) { return os.Open(fields[2]) }
		pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", open).Import(fields[1])
		if err != nil {
			t.Fatal(err)
		}
		lines = append(lines, describe(pkg)...)
	}
	for _, line := range lines {
		if strings.Contains(line, "/internal/") {
			t.Errorf("an internal type is exported: %s", line)
		}
	}
	testrecord.Check(t, "../../.ci/api/go.txt", lines)
}

// describe returns a line for each thing that a program can rely on. So a
// compatible change only adds lines, and any other removes one.
func describe(pkg *types.Package) (lines []string) {
	text := func(t types.Type) string {
		return types.TypeString(t, func(other *types.Package) string {
			if other == pkg {
				return ""
			}
			return strings.TrimPrefix(other.Path(), "github.com/millrace-go/")
		})
	}
	add := func(format string, args ...any) {
		lines = append(lines, strings.TrimSpace(strings.TrimPrefix(pkg.Path(), "github.com/millrace-go/")+": "+fmt.Sprintf(format, args...)))
	}
	for _, name := range pkg.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		switch object := pkg.Scope().Lookup(name).(type) {
		case *types.Const:
			add("%s const %s = %s", name, text(object.Type()), object.Val().ExactString())
		case *types.Var:
			add("%s var %s", name, text(object.Type()))
		case *types.Func:
			add("%s %s", name, shape(object.Type(), text))
		case *types.TypeName:
			describeType(object, text, add)
		}
	}
	return lines
}

func describeType(object *types.TypeName, text func(types.Type) string, add func(string, ...any)) {
	t, name := object.Type(), object.Name()
	switch under := t.Underlying().(type) {
	case *types.Struct:
		add("%s struct", text(t))
		open := true
		for i := range under.NumFields() {
			field := under.Field(i)
			if open = open && field.Exported(); field.Exported() {
				add("%s.%s %s %s %s", name, field.Name(), map[bool]string{false: "field", true: "embedded"}[field.Embedded()], shape(field.Type(), text), under.Tag(i))
			}
		}
		if open && types.Comparable(t) {
			add("%s is comparable", name)
		}
	case *types.Interface: // on one line, since a new method breaks those who implement it
		var methods []string
		for method := range under.Methods() {
			methods = append(methods, method.Name()+" "+shape(method.Type(), text))
		}
		add("%s interface { %s }", text(t), strings.Join(methods, "; "))
	default:
		add("%s type %s", text(t), shape(under, text))
	}
	for receiver, set := range map[string]types.Type{"value": t, "pointer": types.NewPointer(t)} {
		for method := range types.NewMethodSet(set).Methods() {
			onValue := types.NewMethodSet(t).Lookup(method.Obj().Pkg(), method.Obj().Name()) != nil
			if method.Obj().Exported() && !types.IsInterface(t) && onValue == (receiver == "value") {
				add("%s.%s %s method %s", name, method.Obj().Name(), receiver, shape(method.Type(), text))
			}
		}
	}
}

// shape leaves out the names of a function's parameters, which may change.
func shape(t types.Type, text func(types.Type) string) string {
	signature, ok := t.(*types.Signature)
	if !ok {
		return text(t)
	}
	var generic, in, out []string
	for param := range signature.TypeParams().TypeParams() {
		generic = append(generic, text(param)+" "+text(param.Constraint()))
	}
	for param := range signature.Params().Variables() {
		in = append(in, shape(param.Type(), text))
	}
	if signature.Variadic() {
		in[len(in)-1] = "..." + strings.TrimPrefix(in[len(in)-1], "[]")
	}
	for result := range signature.Results().Variables() {
		out = append(out, shape(result.Type(), text))
	}
	wrap := func(before string, items []string, after string) string {
		if len(items) == 0 {
			return ""
		}
		return before + strings.Join(items, ", ") + after
	}
	return "func" + wrap("[", generic, "]") + "(" + strings.Join(in, ", ") + ")" + wrap(" (", out, ")")
}
