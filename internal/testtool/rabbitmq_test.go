package testtool

import "testing"

// rabbitMQIn lays out a release's sbin and plugins, and returns its start script.
func (m *machine) rabbitMQIn(home, version string) string {
	m.script(home+"/sbin/rabbitmq-server", "")
	m.script(home+"/sbin/rabbitmq-env", "")
	m.script(home+"/plugins/rabbit_common-0.1/ebin", "")
	m.script(home+"/plugins/rabbit-"+version+"/ebin", "")
	return home + "/sbin/rabbitmq-server"
}

func (m *machine) erlangIn(bin string) string {
	m.script(bin+"/erl", "")
	return bin + "/erl"
}

func (m *machine) debiansRabbitMQ() (server, erl string) {
	server = m.rabbitMQIn("/usr/lib/rabbitmq/lib/rabbitmq_server-3.10.8", "3.10.8")
	m.link("/usr/lib/rabbitmq/bin/rabbitmq-server", m.at(server))
	m.script("/usr/sbin/rabbitmq-server", `if [ "$(id -u)" = 0 ]; then su rabbitmq; fi`)
	return server, m.erlangIn("/usr/lib/erlang/bin")
}

func TestRabbitMQIsFoundWithItsOwnErlangHoweverItWasInstalled(t *testing.T) {
	for name, c := range map[string]struct {
		version string
		install func(*machine) (onPath, server, erl string)
	}{
		"conda": {"4.2.5", func(m *machine) (_, _, _ string) {
			server := m.rabbitMQIn("/env/lib/rabbitmq", "4.2.5")
			m.script("/env/lib/rabbitmq/sbin/rabbitmq-script-wrapper", "")
			m.link("/env/bin/rabbitmq-server", "../lib/rabbitmq/sbin/rabbitmq-script-wrapper")
			return "/env/bin", server, m.erlangIn("/env/lib/erlang/bin")
		}},
		"Homebrew, whose sbin is not on PATH": {"4.1.4", func(m *machine) (_, _, _ string) {
			const home, erlang = "/opt/homebrew/Cellar/rabbitmq/4.1.4", "/opt/homebrew/opt/erlang@27/lib/erlang/bin"
			server := m.rabbitMQIn(home, "4.1.4")
			m.script(home+"/sbin/rabbitmq-defaults", "CLEAN_BOOT_FILE="+m.at(erlang)+"/start_clean")
			m.link("/opt/homebrew/sbin/rabbitmq-server", m.at(server))
			return "/opt/homebrew/bin", server, m.erlangIn(erlang)
		}},
		"the generic build, which takes the Erlang on PATH": {"4.3.0", func(m *machine) (_, _, _ string) {
			return "/rabbitmq_server-4.3.0/sbin", m.rabbitMQIn("/rabbitmq_server-4.3.0", "4.3.0"), "/other/bin/erl"
		}},
		"Debian, behind its wrapper": {"3.10.8", func(m *machine) (_, _, _ string) {
			server, erl := m.debiansRabbitMQ()
			return "/usr/sbin", server, erl
		}},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMachine(t)
			m.erlangIn("/other/bin")
			onPath, server, want := c.install(m)
			m.script("/too-old/bin/erl", "exit 1")
			m.path("/too-old/bin", "/other/bin", onPath)
			if erl, err := findErl(t.Context(), m.finds(m.rabbitMQ, server, c.version)); err != nil || erl != m.at(want) {
				t.Errorf("it runs on %s, want %s: %v", erl, want, err)
			}
		})
	}
}

func TestCondasRabbitMQComesBeforeDebiansUnlessASettingSaysOtherwise(t *testing.T) {
	m := newMachine(t)
	debian, _ := m.debiansRabbitMQ()
	m.path("/usr/sbin")
	const prefix = "/cache/rabbitmq-server-4.2.5"
	conda := m.rabbitMQIn(prefix+"/lib/rabbitmq", "4.2.5")
	m.link(prefix+"/bin/rabbitmq-server", m.at(conda))
	m.erlangIn(prefix + "/lib/erlang/bin")
	m.script(prefix+"/"+finished, "")
	m.finds(m.rabbitMQ, conda, "4.2.5")

	for _, setting := range []string{"3.10", m.at("/usr/lib/rabbitmq")} {
		t.Setenv(RabbitMQ.setting, setting)
		m.finds(m.rabbitMQ, debian, "3.10.8")
	}
}

func TestARabbitMQThatCannotWorkIsRefusedWithTheReason(t *testing.T) {
	m := newMachine(t)
	m.debiansRabbitMQ()
	m.script("/alone/rabbitmq-server", "")
	for path, reason := range map[string]string{
		"/usr/sbin":                          "the system's wrapper",
		"/alone":                             "sbin folder",
		m.rabbitMQIn("/old", "3.9.13"):       "its version is 3.9.13, and the oldest that works is 3.10",
		m.rabbitMQIn("/my tools", "4.2.5"):   "a space in its path",
		m.rabbitMQIn("/unassisted", "4.2.5"): "erl is not on PATH",
	} {
		t.Setenv(RabbitMQ.setting, m.at(path))
		m.misses(m.rabbitMQ, RabbitMQ.setting, reason)
	}
	m.script("/bin/erl", "exit 1")
	t.Setenv(RabbitMQ.setting, m.at("/unassisted"))
	m.misses(m.rabbitMQ, "an Erlang that is new enough")
}
