package millrace_test

import (
	"flag"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line overrides it
	testbroker.Main(m)
}
