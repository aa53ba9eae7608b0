package testtool

import "testing"

func (m *machine) redisIn(bin, version string) string {
	m.script(bin+"/redis-server", "echo line 9: a warning >&2; echo Redis server v="+version+" sha=00000000:0")
	return bin + "/redis-server"
}

func TestASettingComesFirstAndThenPATH(t *testing.T) {
	m := newMachine(t)
	m.micromamba("")
	first, second, chosen := m.redisIn("/first", "7.20.1"), m.redisIn("/second", "7.2.4"), m.redisIn("/opt/redis/bin", "6.2.0")
	m.script("/broken/redis-server", "exit 1")
	m.path("/broken", "/first", "/second")
	m.finds(m.redis, first, "7.20.1")

	t.Setenv(Redis.setting, "7.2")
	m.finds(m.redis, second, "7.2.4")
	for _, path := range []string{chosen, "/opt/redis/bin", "/opt/redis"} {
		t.Setenv(Redis.setting, m.at(path))
		m.finds(m.redis, chosen, "6.2.0")
	}
	m.installed()
}

func TestAWrongSettingIsAnErrorThoughAnotherServerIsAtHand(t *testing.T) {
	m := newMachine(t)
	m.redisIn("/bin", "7.2.4")
	for setting, says := range map[string]string{
		m.at("/nowhere"): "not the path of a usable redis-server",
		"../bin":         "an absolute path",
		"6":              "its version is 7.2.4",
	} {
		t.Setenv(Redis.setting, setting)
		m.misses(m.redis, Redis.setting, says)
	}
}

func TestAMissingServerIsAnErrorWithEveryFix(t *testing.T) {
	m := newMachine(t)
	m.misses(m.rabbitMQ, "RabbitMQ is missing", "brew install rabbitmq", "apt-get install rabbitmq-server", RabbitMQ.setting, "micromamba")
}

func TestTheNewestWholePostgreSQLIsFoundOffPATH(t *testing.T) {
	m := newMachine(t)
	for version, others := range map[string][]string{
		"9": {"initdb", "createdb", "pg_isready"}, "15": {"initdb", "createdb", "pg_isready"}, "17": {"createdb"},
	} {
		bin := "/usr/lib/postgresql/" + version + "/bin/"
		m.script(bin+"postgres", "echo 'postgres (PostgreSQL) "+version+".6'")
		for _, name := range others {
			m.script(bin+name, "")
		}
	}
	m.finds(m.postgres, "/usr/lib/postgresql/15/bin/postgres", "15.6")

	m.link("/bin/postgres", m.at("/usr/lib/postgresql/9/bin/postgres"))
	m.finds(m.postgres, "/usr/lib/postgresql/9/bin/postgres", "9.6")
}
