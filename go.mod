module github.com/millrace-go/millrace

// No newer than Watermill's.
go 1.25.0

// Each is the oldest version that is correct, because Go raises a user's own to
// it. Where that is not simply the oldest that was tried, the line says why.
require (
	github.com/ThreeDotsLabs/watermill v1.4.6 // 1.3 has no components/delay
	github.com/ThreeDotsLabs/watermill-amqp/v3 v3.0.2
	github.com/hashicorp/golang-lru/v2 v2.0.1
	github.com/jackc/pgx/v5 v5.5.4 // before it, a huge parameter could inject SQL (CVE-2024-27304)
	github.com/klauspost/compress v1.17.9 // the one that Watermill 1.4.6 asks for; before 1.17.8, some corrupt zstd blocks passed
	github.com/rabbitmq/amqp091-go v1.17.0 // older ones cut long names short, and fail on unsigned headers
	github.com/redis/go-redis/v9 v9.0.5
	github.com/robfig/cron/v3 v3.0.1
	github.com/santhosh-tekuri/jsonschema/v6 v6.0.3 // older ones take "1" and 1 for equal
	github.com/sony/gobreaker/v2 v2.4.0 // the first with IsExcluded
	github.com/spf13/cobra v1.6.1
	github.com/spf13/pflag v1.0.5
	github.com/tidwall/gjson v1.14.4
	github.com/vmihailenco/msgpack/v5 v5.3.5
	go.opentelemetry.io/otel v1.28.0 // before it, a baggage header could cause a panic
	go.opentelemetry.io/otel/metric v1.28.0
	go.opentelemetry.io/otel/sdk v1.28.0 // only tests import it, but one left behind its API fails to compile
	go.opentelemetry.io/otel/sdk/metric v1.28.0
	go.opentelemetry.io/otel/trace v1.28.0
	go.uber.org/goleak v1.3.0
	golang.org/x/sync v0.1.0
	golang.org/x/term v0.15.0
	golang.org/x/text v0.14.0
	google.golang.org/protobuf v1.34.2 // the one that Watermill 1.4.6 asks for
	pgregory.net/rapid v1.3.0 // the first with SyncTest
)

require (
	github.com/cenkalti/backoff/v3 v3.2.2 // indirect
	github.com/cespare/xxhash/v2 v2.3.0 // indirect
	github.com/davecgh/go-spew v1.1.1 // indirect
	github.com/dgryski/go-rendezvous v0.0.0-20200823014737-9f7001d12a5f // indirect
	github.com/go-logr/logr v1.4.2 // indirect
	github.com/go-logr/stdr v1.2.2 // indirect
	github.com/gogo/protobuf v1.3.2 // indirect
	github.com/google/uuid v1.6.0 // indirect
	github.com/hashicorp/errwrap v1.1.0 // indirect
	github.com/hashicorp/go-multierror v1.1.1 // indirect
	github.com/inconshreveable/mousetrap v1.0.1 // indirect
	github.com/jackc/pgpassfile v1.0.0 // indirect
	github.com/jackc/pgservicefile v0.0.0-20221227161230-091c0ba34f0a // indirect
	github.com/jackc/puddle/v2 v2.2.1 // indirect
	github.com/lithammer/shortuuid/v3 v3.0.7 // indirect
	github.com/oklog/ulid v1.3.1 // indirect
	github.com/pkg/errors v0.9.1 // indirect
	github.com/pmezard/go-difflib v1.0.0 // indirect
	github.com/rogpeppe/go-internal v1.9.0 // indirect
	github.com/sony/gobreaker v1.0.0 // indirect
	github.com/stretchr/testify v1.9.0 // indirect
	github.com/tidwall/match v1.1.1 // indirect
	github.com/tidwall/pretty v1.2.0 // indirect
	github.com/vmihailenco/tagparser/v2 v2.0.0 // indirect
	golang.org/x/crypto v0.17.0 // indirect
	golang.org/x/sys v0.24.0 // indirect
	gopkg.in/yaml.v3 v3.0.1 // indirect
)
