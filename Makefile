# The packages that the test targets, lint, fmt and fuzz work on, in any of the modules.
PKG ?= ./...
# More flags for go test, such as -v or -run.
TESTFLAGS ?=
FUZZTIME ?= 30s

# A workspace would mix the modules' versions, or leave some of them out.
export GOWORK = off

EXAMPLES = $(notdir $(patsubst %/main.go,%,$(wildcard examples/*/main.go)))

# testing runs a script with PKG and TESTFLAGS. Flags with no quoting of their own
# are only split, so that neither make nor the shell takes a -run pattern's $ or |.
export MILLRACE_FLAGS := $(value TESTFLAGS)
testing = set -f; case $$MILLRACE_FLAGS in *[\'\"\\]*) eval "set -- $$MILLRACE_FLAGS" ;; *) set -- $$MILLRACE_FLAGS ;; esac; \
	scripts/$1 '$(PKG)' "$$@"

# run builds a program and runs it against AMQP_URL, or else a private broker.
build = go -C $1 build $(if $(filter benchmarks,$1),-modfile='$(CURDIR)/bin/bench.mod') -o '$(CURDIR)/bin/'
withbroker = $(call build,internal/testbroker/withbroker) && bin/withbroker
ifeq ($(NAME),embedded)
run = go run ./$1
else ifeq ($(NAME),exactlyonce)
run = $(call build,$1) && $(withbroker) -postgres bin/$(NAME) $(ARGS)
else ifdef AMQP_URL
run = $(call build,$1) && bin/$(notdir $1) $(ARGS)
else
run = $(call build,$1) && $(withbroker) $(if $(filter benchmarks,$1),-postgres) bin/$(notdir $1) $(ARGS)
endif

.DEFAULT_GOAL := help
.PHONY: help demo example bench soak test test-slow test-newest lint fmt fuzz api
# Two test runs at once would starve each other's brokers.
.NOTPARALLEL:

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-12s %s\n", $$1, $$2 }' Makefile
	@echo
	@echo "  PKG=./topology narrows a run, and TESTFLAGS='-v -run X' goes to go test."
	@echo "  Missing servers are installed on first use: see docs/development.md."

demo: ## Send good and bad orders through a broker (AMQP_URL, or a private one)
	@$(MAKE) --no-print-directory example NAME=demo

example: ## Run examples/NAME in the same way: make example NAME=quickstart
	@test -n "$(NAME)" -a -d "examples/$(NAME)" || { echo "Set NAME to one of: $(EXAMPLES)" >&2; exit 1; }
	@$(call run,examples/$(NAME))

# The go-rabbitmq to compare with needs Go 1.26, so go.mod has one that 1.25 can test.
bench: export MILLRACE_TEST_FSYNC ?= on
bench: ## Compare with plain Watermill, go-rabbitmq and a raw client; ARGS=-h lists the options
	@mkdir -p bin && cp benchmarks/go.mod bin/bench.mod && cp benchmarks/go.sum bin/bench.sum
	@GOTOOLCHAIN=local go -C benchmarks get -modfile='$(CURDIR)/bin/bench.mod' github.com/wagslane/go-rabbitmq@v0.16.1 || \
		echo "Comparing with the older go-rabbitmq in benchmarks/go.mod instead." >&2
	@$(call run,benchmarks)

soak: ## Watch memory through failures and reconnects: make soak ARGS='-for 24h'
	@$(call run,benchmarks/soak)

test: ## Run the tests, on private servers and with the race detector
	@$(call testing,test)

test-slow: ## Run the TestSlow tests, then the broker tests on RabbitMQ 3.10 and on a strict broker
	@$(call testing,test-slow)

test-newest: ## Build and run the short tests with the newest version of each library
	@$(call testing,test-newest)

lint: ## Build, vet and lint everything, tests included
	scripts/each '$(PKG)' go build -o /dev/null
	scripts/each '$(PKG)' go vet -tags=slow
	GOOS=darwin go vet -tags=slow ./...
	GOOS=darwin go -C benchmarks vet ./...
	scripts/each '$(PKG)' '$(CURDIR)/scripts/golangci-lint' run

fmt: ## Format the code as lint wants it
	scripts/each '$(PKG)' '$(CURDIR)/scripts/golangci-lint' fmt

api: ## Add new exported names, flags and formats to the records in .ci/api
	MILLRACE_RECORD=1 go test -count=1 -run='Record$$' ./internal/testrecord ./cmd/millrace ./middleware/redisdedup

fuzz: ## Run each fuzz target for FUZZTIME (30s)
	@scripts/fuzz $(FUZZTIME) $(PKG)
