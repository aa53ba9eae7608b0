package testtool

import (
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
)

const condasRedis = "/cache/redis-server-8/bin/redis-server"

// micromamba puts one on PATH that installs a Redis, and then runs last.
func (m *machine) micromamba(last string) {
	m.script("/bin/micromamba", `
for argument; do [ "${previous-}" != --prefix ] || prefix=$argument; previous=$argument; done
echo "$argument" >>'`+m.at("/installed")+`'
[ ! -e "$prefix" ] || { echo the prefix exists; exit 1; }
mkdir -p "$prefix/bin"
printf '#!/bin/sh\necho v=%s.1\n' "${argument#*=}" >"$prefix/bin/redis-server"
chmod +x "$prefix/bin/redis-server"
`+last)
}

// installed checks what micromamba has been asked for.
func (m *machine) installed(want ...string) {
	m.t.Helper()
	log, _ := os.ReadFile(m.at("/installed")) // missing if nothing was
	if got := strings.Fields(string(log)); !slices.Equal(got, want) {
		m.t.Errorf("micromamba installed %q, want %q", got, want)
	}
}

func TestEachVersionIsInstalledOnceHoweverManyAsk(t *testing.T) {
	m := newMachine(t)
	m.micromamba("sleep 1")
	var askers sync.WaitGroup
	for range 4 {
		askers.Go(func() {
			if found, err := m.redis.Find(t.Context()); err != nil || found.Path != m.at(condasRedis) {
				t.Errorf("%+v: %v", found, err)
			}
		})
	}
	askers.Wait()

	m.micromamba("")
	t.Setenv(Redis.setting, "7.2")
	m.finds(m.redis, "/cache/redis-server-7.2/bin/redis-server", "7.2.1")
	t.Setenv(Redis.setting, "8")
	m.finds(m.redis, condasRedis, "8.1")
	m.installed("redis-server=8", "redis-server=7.2")
}

func TestAnInstallThatFailedOrWasInterruptedIsMadeAfresh(t *testing.T) {
	m := newMachine(t)
	m.micromamba(`case "$*" in *--quiet*) ;; *) echo the network is down ;; esac; exit 1`)
	m.misses(m.redis, "conda-forge", "the network is down")

	m.redisIn("/cache/redis-server-8/bin", "8.0")
	m.micromamba("")
	m.finds(m.redis, condasRedis, "8.1")
}

func TestMicromambaIsFoundWhereItsOwnSetUpLeavesIt(t *testing.T) {
	m := newMachine(t)
	m.micromamba("")
	must(t, os.Rename(m.at("/bin/micromamba"), m.at("/micromamba")))
	m.misses(m.redis, "micromamba is not on PATH")
	t.Setenv("MAMBA_EXE", m.at("/micromamba"))
	m.finds(m.redis, condasRedis, "8.1")
}

func TestACacheThatCannotBeUsedIsNamed(t *testing.T) {
	m := newMachine(t)
	m.micromamba("")
	for _, cache := range []string{"relative", m.at("/bin/micromamba/below-a-file")} {
		t.Setenv("MILLRACE_CACHE", cache)
		m.misses(m.redis, "MILLRACE_CACHE")
	}
	m.installed()
}
