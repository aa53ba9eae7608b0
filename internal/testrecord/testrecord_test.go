package testrecord_test

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"path/filepath"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testrecord"
)

// verdict keeps a check's complaint from failing the test.
type verdict struct {
	testing.TB
	text string
}

func (v *verdict) Errorf(format string, args ...any) { v.text += fmt.Sprintf(format, args...) }

func TestEachKindOfChangeIsJudged(t *testing.T) {
	const released = `package p
		const C = 1
		type S struct{ A int "json:\"a\"" }
		func (S) M() {}
		type I interface{ N() }
		func F[T any](n int, more ...T) error { return nil }`
	check := func(path, source string) string {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, "", source, 0)
		if err != nil {
			t.Fatal(err)
		}
		pkg, err := new(types.Config).Check("p", files, []*ast.File{file}, nil)
		if err != nil {
			t.Fatal(err)
		}
		v := &verdict{TB: t}
		testrecord.Check(v, path, describe(pkg))
		return v.text
	}
	path := filepath.Join(t.TempDir(), "record")
	t.Setenv("MILLRACE_RECORD", "1")
	check(path, released)

	for _, c := range [][2]string{
		{"C = 1", "C = 2"},
		{"A int", "B int"},
		{"A int", "A int64"},
		{`\"a\"`, `\"b\"`},
		{"A int", "B []int; A int"},
		{"(S) M", "(*S) M"},
		{"N()", "N(); O()"},
		{"F[", "f["},
		{"...T", "[]T"},
		{"T any", "T comparable"},
	} {
		if got := check(path, strings.Replace(released, c[0], c[1], 1)); !strings.HasPrefix(got, "incompatible") {
			t.Errorf("%s to %s: %q", c[0], c[1], got)
		}
	}
	t.Setenv("MILLRACE_RECORD", "")
	if got := check(path, strings.Replace(released, "n int", "count int", 1)); got != "" {
		t.Errorf("a parameter's name: %s", got)
	}
	if got := check(path, strings.Replace(released, "A int", "B int; A int", 1)); !strings.Contains(got, "make api") {
		t.Errorf("a new field: %q", got)
	}
}
