# The packages that test, test-slow, lint and fuzz work on.
PKG ?= ./...
# More flags for go test, such as -v or -run.
TESTFLAGS ?=
FUZZTIME ?= 30s

# Each package starts a node of its own, so that none can disturb another, and go
# runs one package for each core. Within a package the tests mostly wait for the
# broker, so more of them than that can share it. No result comes from the cache,
# which knows nothing of the broker. Vetting is left to lint.
GO_TEST = go test -race -vet=off -count=1 -parallel=4 -timeout=10m

# Linking a test binary takes seconds, so test-slow leaves out the packages that
# have nothing for it: those with no TestSlow, and for RabbitMQ 4.0 all but the
# library's own that reach a broker.
SLOW_PKG = $(shell go list -tags=slow -f '{{.ImportPath}} {{.Dir}}' $(PKG) | \
	while read -r pkg dir; do grep -qs '^func TestSlow' "$$dir"/*_test.go && echo "$$pkg"; done)
BROKER_PKG = $(shell go list -test -f '{{.ImportPath}} {{.Deps}}' $(PKG) | \
	awk '$$1 !~ /internal|benchmarks|examples/ && /internal\/testbroker/ && sub(/\.test$$/, "", $$1) { print $$1 }')
EXAMPLES = $(notdir $(patsubst %/main.go,%,$(wildcard examples/*/main.go)))

# run builds a program and runs it against AMQP_URL, or else a private broker.
ifeq ($(NAME),embedded)
run = go run ./$1
else ifeq ($(NAME),exactlyonce)
run = $(if $(AMQP_URL),,scripts/install-rabbitmq &&) $(if $(DATABASE_URL),,scripts/install-stores &&) \
	go build -o bin/ ./$1 ./internal/testbroker/withbroker && bin/withbroker -postgres bin/$(NAME) $(ARGS)
else ifdef AMQP_URL
run = go build -o bin/ ./$1 && bin/$(notdir $1) $(ARGS)
else
run = scripts/install-rabbitmq && go build -o bin/ ./$1 ./internal/testbroker/withbroker && bin/withbroker bin/$(notdir $1) $(ARGS)
endif

.DEFAULT_GOAL := help
.PHONY: help demo example bench soak test test-slow lint fmt fuzz api
# Two test runs at once would starve each other's brokers.
.NOTPARALLEL:

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-10s %s\n", $$1, $$2 }' Makefile
	@echo
	@echo "  PKG=./topology narrows a run, and TESTFLAGS='-v -run X' goes to go test."
	@echo "  Whatever a target needs is installed on first use."

demo: ## Send good and bad orders through a broker (AMQP_URL, or a private one)
	@$(MAKE) --no-print-directory example NAME=demo

example: ## Run examples/NAME in the same way: make example NAME=quickstart
	@test -n "$(NAME)" -a -d "examples/$(NAME)" || { echo "Set NAME to one of: $(EXAMPLES)" >&2; exit 1; }
	@$(call run,examples/$(NAME))

bench: ## Compare with plain Watermill and a raw client; ARGS=-h lists the options
	@$(call run,benchmarks)

soak: ## Watch memory through failures and reconnects: make soak ARGS='-for 24h'
	@$(call run,benchmarks/soak)

test: ## Run the tests, on private servers and with the race detector
	@scripts/install-cc
	@scripts/install-rabbitmq
	@scripts/install-stores
	@scripts/install-promtool
	$(GO_TEST) $(TESTFLAGS) $(PKG)

test-slow: ## Run the TestSlow tests, then the broker tests on RabbitMQ 4.0 (needs root)
	@scripts/install-cc
	@scripts/install-rabbitmq-4.0
	@scripts/install-stores
	@scripts/install-chromium
	@scripts/install-comq
	@scripts/install-git
	$(GO_TEST) -tags=slow -run='^TestSlow' $(TESTFLAGS) $(or $(SLOW_PKG),$(PKG))
	$(if $(filter %/subscriber,$(SLOW_PKG)),$(filter-out -race,$(GO_TEST)) -tags=slow -run='^TestSlowWithoutRace' $(TESTFLAGS) ./router/subscriber)
	MILLRACE_TEST_RABBITMQ=4.0 $(GO_TEST) $(TESTFLAGS) $(or $(BROKER_PKG),$(PKG))

lint: ## Build, vet and lint everything, tests included
	go build -o /dev/null $(PKG)
	go vet -tags=slow $(PKG)
	scripts/golangci-lint run $(PKG)

fmt: ## Format the code as lint wants it
	scripts/golangci-lint fmt $(PKG)

api: ## Add new exported names, flags and formats to the records in .ci/api
	@scripts/install-stores
	MILLRACE_RECORD=1 go test -count=1 -run='Record$$' ./internal/testrecord ./cmd/millrace ./middleware/redisdedup

fuzz: ## Run each fuzz target for FUZZTIME (30s)
	@scripts/fuzz $(FUZZTIME) $(PKG)
