package testtool

// The servers of make test.
var (
	RabbitMQ = Program{
		title: "RabbitMQ", setting: "MILLRACE_TEST_RABBITMQ", files: []string{rabbitMQServer}, inspect: inspectRabbitMQ,
		places: []string{"/opt/homebrew/sbin", "/usr/local/opt/rabbitmq/sbin"},
		conda:  "rabbitmq-server", condaVersion: "4.2.5",
		apt: []string{"rabbitmq-server"}, services: []string{"rabbitmq-server.service", "epmd.socket", "epmd.service"},
		aptPlaces: []string{"/usr/lib/rabbitmq/bin"},
		brew:      "rabbitmq",
	}
	Redis = Program{
		title: "Redis", setting: "MILLRACE_TEST_REDIS", files: []string{"redis-server"}, inspect: asking("--version"),
		conda: "redis-server", condaVersion: "8",
		apt: []string{"redis-server"}, services: []string{"redis-server.service"},
		brew: "redis",
	}
	Postgres = Program{
		title: "PostgreSQL", setting: "MILLRACE_TEST_POSTGRES", files: []string{"postgres"}, inspect: inspectPostgres,
		places: []string{
			"/usr/lib/postgresql/*/bin", "/usr/pgsql-*/bin", "/opt/homebrew/opt/postgresql*/bin", "/usr/local/opt/postgresql*/bin",
			"/Applications/Postgres.app/Contents/Versions/latest/bin",
		},
		conda: "postgresql", condaVersion: "18",
		apt: []string{"postgresql"}, services: []string{"postgresql.service"},
		brew: "postgresql@18",
	}
	// PgBouncer is not in conda-forge.
	PgBouncer = Program{
		title: "PgBouncer", setting: "MILLRACE_TEST_PGBOUNCER", files: []string{"pgbouncer"}, inspect: inspectPgBouncer,
		places: []string{"/usr/sbin"},
		apt:    []string{"pgbouncer"}, services: []string{"pgbouncer.service"}, unpacks: true,
		brew: "pgbouncer",
	}
)

// What the race detector, the slow tests and CI need besides.
var (
	CC = Program{
		title: "a C compiler", setting: "MILLRACE_TEST_CC", files: []string{"gcc", "cc", "clang"}, inspect: running("--version"),
		apt: []string{"gcc", "libc6-dev"},
	}
	Chromium = Program{
		title: "Chromium", setting: "MILLRACE_TEST_CHROMIUM", inspect: asking("--version"),
		files:  []string{"chromium", "chromium-browser", "google-chrome", "Chromium", "Google Chrome"},
		places: []string{"/Applications/Chromium.app/Contents/MacOS", "/Applications/Google Chrome.app/Contents/MacOS"},
		apt:    []string{"chromium", "fonts-dejavu-core", "fonts-liberation"},
		brew:   "--cask google-chrome",
	}
	Git = Program{
		title: "git", setting: "MILLRACE_TEST_GIT", files: []string{"git"}, inspect: asking("--version"),
		conda: "git", condaVersion: "2", apt: []string{"git"}, brew: "git",
	}
	Go = Program{
		title: "Go", setting: "MILLRACE_TEST_GO", files: []string{"go"}, inspect: asking("version"),
		conda: "go-nocgo", condaVersion: "1.25", brew: "go",
	}
	// NPM has node as a sibling.
	NPM = Program{
		title: "npm", setting: "MILLRACE_TEST_NPM", files: []string{"npm"}, inspect: asking("--version", ownFolderFirst),
		conda: "nodejs", condaVersion: "22", apt: []string{"npm", "nodejs"}, brew: "node",
	}
	// Prometheus has no version, since conda-forge's prints only that of its Go.
	Prometheus = Program{
		title: "Prometheus", setting: "MILLRACE_TEST_PROMETHEUS", files: []string{"prometheus"}, inspect: running("--version"),
		conda: "prometheus", condaVersion: "2",
		apt: []string{"prometheus"}, services: []string{"prometheus.service"},
		brew: "prometheus",
	}
)
