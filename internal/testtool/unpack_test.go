package testtool

import (
	"os/exec"
	"testing"
)

func TestPgBouncerIsUnpackedWithTheLibrariesThatTheMachineLacks(t *testing.T) {
	tools := map[string]string{}
	for _, tool := range []string{"sh", "sed", "rm", "tr"} {
		path, err := exec.LookPath(tool)
		must(t, err)
		tools[tool] = path
	}
	m := newMachine(t)
	for tool, path := range tools {
		m.link("/bin/"+tool, path)
	}
	m.script("/bin/apt-get", `case "$*" in
*--simulate*) printf 'Inst libc-ares2 (1.18)\nInst postgresql-common (248)\n' ;;
*download*) shift 5; for name; do : >"$name.deb"; done ;;
esac`)
	m.script("/bin/dpkg-deb", `mkdir -p "$3/usr/sbin"
case $2 in
libc-ares2.deb) mkdir -p "$3/usr/lib/any-linux-gnu" ;;
pgbouncer.deb) cat `+m.at("/packed")+` >"$3/usr/sbin/pgbouncer"; chmod +x "$3/usr/sbin/pgbouncer" ;;
*) exit 1 ;;
esac`)
	m.script("/packed", `[ -d "$LD_LIBRARY_PATH" ] && printf 'PgBouncer 1.18.0\nlibevent 2.1.12\n'`)
	p := PgBouncer
	t.Setenv(p.setting, "")
	p.places = nil
	m.finds(p, "/cache/pgbouncer-deb/bin/pgbouncer", "1.18.0")
}
