package testbroker

import (
	"context"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Shell runs a command line as an operator would who pastes it, with rabbitmqctl and
// rabbitmq-queues addressing this node. Each of those costs as much as [Node.Ctl].
func (n *Node) Shell(t testing.TB, line string) {
	t.Helper()
	dist, err := reservePort()
	must(t, err)
	defer dist.release()

	ctx, cancel := context.WithTimeout(context.Background(), bootTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-c", line)
	cmd.Dir = n.site.home
	cmd.Env = append(n.env(), "RABBITMQ_CTL_DIST_PORT_MIN="+dist.String(), "RABBITMQ_CTL_DIST_PORT_MAX="+dist.String())
	for i, variable := range cmd.Env {
		if path, isPath := strings.CutPrefix(variable, "PATH="); isPath {
			cmd.Env[i] = "PATH=" + filepath.Dir(n.site.server.Path) + ":" + path
		}
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("testbroker: %s: %v\n%s", line, err, out)
	}
}

// SetTag replaces an account's tags with one, such as "monitoring".
func (n *Node) SetTag(t testing.TB, user, tag string) {
	t.Helper()
	must(t, n.eval(nil, `ok = rabbit_auth_backend_internal:set_tags(%s, [binary_to_atom(%s)], <<"test">>)`, user, tag))
}
