package testbroker

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Option changes how a node is set up.
type Option func(*options)

type options struct {
	settings []string
	config   []string
	plugins  []string

	applications []string // the settings of plugins, as Erlang terms

	tls, management, strict bool
}

// WithConfig adds lines to rabbitmq.conf, such as "max_message_size = 1024".
func WithConfig(lines ...string) Option {
	return func(o *options) { o.config = append(o.config, lines...) }
}

// WithTLS adds a TLS listener, described by [Node.TLS]. A client certificate is
// optional unless the config sets "ssl_options.fail_if_no_peer_cert = true".
func WithTLS() Option {
	return func(o *options) { o.tls = true }
}

// WithSetting sets what rabbitmq.conf has no key for to an Erlang term.
func WithSetting(name, term string) Option {
	return func(o *options) { o.settings = append(o.settings, "{"+name+", "+term+"}") }
}

// WithShortStalls is for a test that awaits a retry or a delayed message across a restart
// or a node's death. The broker may then fail to move it to its next queue. By default it
// tries again after 3 minutes, which is beyond [Patience]; with this, after 5 s.
func WithShortStalls() Option {
	return WithSetting("dead_letter_worker_publisher_confirm_timeout", "5000")
}

// WithConsumerTimeout lowers how long a delivery may stay unacked, and has the
// broker look for overdue ones ten times a second instead of once a minute.
func WithConsumerTimeout(limit time.Duration) Option {
	return func(o *options) {
		WithSetting("consumer_timeout", strconv.FormatInt(limit.Milliseconds(), 10))(o)
		WithSetting("channel_tick_interval", "100")(o)
	}
}

// configure reserves the node's ports and writes its files.
func (n *Node) configure(opts []Option) (err error) {
	// RabbitMQ 3 sets file handles aside for each quorum queue, used or not, and
	// answers no new connection once that adds up to its limit. It takes the limit
	// for 1,024 on conda's Erlang 25, and a shell's may be as low as 256.
	o := options{settings: []string{"{file_handles_high_watermark, 100000}"}, strict: strictByDefault()}
	for _, opt := range opts {
		opt(&o)
	}
	if n.amqpPort, err = reservePort(); err != nil {
		return err
	}
	if n.distPort, err = reservePort(); err != nil {
		return err
	}
	n.name = "rabbit" + n.amqpPort.String() + "@localhost"
	if err = os.Mkdir(n.path(""), 0o700); err != nil {
		return err
	}

	config := []string{
		"listeners.tcp.1 = " + n.Addr(),
		// Keeps the log's tail for what went wrong.
		"log.console.level = warning",
	}
	if n.strict = o.strict; n.strict && !slices.ContainsFunc(o.config, func(line string) bool { return strings.HasPrefix(line, "channel_max ") }) {
		config = append(config, "channel_max = "+strconv.Itoa(StrictChannels))
	}
	if o.management {
		if err = n.configureManagement(&o); err != nil {
			return err
		}
	}
	if o.tls {
		lines, err := n.configureTLS()
		if err != nil {
			return err
		}
		config = append(config, lines...)
		o.plugins = append(o.plugins, "rabbitmq_auth_mechanism_ssl")
	}
	config = append(config, o.config...)
	if err = n.writeFile("rabbitmq.conf", []byte(strings.Join(config, "\n")+"\n")); err != nil {
		return err
	}
	o.applications = append(o.applications, "{rabbit, ["+strings.Join(o.settings, ", ")+"]}")
	if err = n.writeFile("advanced.config", []byte("["+strings.Join(o.applications, ", ")+"].\n")); err != nil {
		return err
	}
	return n.writeFile("enabled_plugins", []byte("["+strings.Join(o.plugins, ", ")+"].\n"))
}

func (n *Node) env() []string {
	return append(n.site.env(),
		"RABBITMQ_NODENAME="+n.name,
		"RABBITMQ_DIST_PORT="+n.distPort.String(),
		"RABBITMQ_CONFIG_FILE="+n.path("rabbitmq.conf"),
		"RABBITMQ_ADVANCED_CONFIG_FILE="+n.path("advanced.config"),
		"RABBITMQ_ENABLED_PLUGINS_FILE="+n.path("enabled_plugins"),
		"RABBITMQ_MNESIA_BASE="+n.path("data"),
		"RABBITMQ_LOG_BASE="+n.path("log"),
		"RABBITMQ_PID_FILE="+n.path("pid"),
		"RABBITMQ_LOGS=-",
		// By default every node pins its first scheduler to the same core.
		"RABBITMQ_SCHEDULER_BIND_TYPE=u",
		// Makes the start script exec the VM instead of forking it.
		"RABBITMQ_ALLOW_INPUT=1",
	)
}

// path locates one of the node's files.
func (n *Node) path(name string) string { return filepath.Join(n.site.home, n.name, name) }

func (n *Node) writeFile(name string, data []byte) error {
	return os.WriteFile(n.path(name), data, 0o600)
}
