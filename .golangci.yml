version: "2"

run:
  build-tags: [slow]
  # A second run waits for the first instead of failing.
  allow-serial-runners: true

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofumpt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/millrace-go/millrace]

linters:
  default: none
  enable:
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - govet
    - ineffassign
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - reassign
    - revive
    - staticcheck
    - unconvert
    - unparam
    - unused
    - usestdlibvars
    - wastedassign

  exclusions:
    rules:
      # Test helpers keep a parameter for the reader's sake, and tests close what
      # they have already broken.
      - { path: _test\.go$, linters: [unparam] }
      - { path: _test\.go$, linters: [errcheck], text: "Close` is not checked" }
      # A deferred Close has nobody to tell.
      - { linters: [errcheck], source: "^\\s*defer .*\\.Close\\(\\)$" }

  settings:
    govet:
      enable-all: true
      disable: [fieldalignment, shadow]
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: blank-imports
        - name: context-as-argument
          arguments: [{ allowTypesBefore: "*testing.T,testing.TB" }]
        - name: context-keys-type
        - name: dot-imports
        - name: error-naming
        - name: error-return
        - name: error-strings
        - name: errorf
        - name: exported
        - name: increment-decrement
        - name: indent-error-flow
        - name: package-comments
        - name: range
        - name: receiver-naming
        - name: redefines-builtin-id
        - name: superfluous-else
        - name: time-naming
        - name: unexported-return
        - name: unreachable-code
        - name: var-declaration
        - name: var-naming
        - name: waitgroup-by-value

    # The layout, top to bottom: root, internal, topology, publisher, middleware,
    # router. A room's own package imports only from above; the packages inside a
    # room, and all tests, may import any room. A trailing $ matches one package
    # and not those inside it.
    depguard:
      rules:
        root:
          list-mode: lax
          files: ["${config-path}/*.go", "!$test"]
          allow:
            - github.com/millrace-go/millrace/internal/address$
            - github.com/millrace-go/millrace/internal/codec$
            - github.com/millrace-go/millrace/internal/errtype$
            - github.com/millrace-go/millrace/internal/wire$
          deny:
            - pkg: github.com/millrace-go/millrace/
              desc: everything else builds on the root, which may import only internal/address, internal/codec, internal/errtype and internal/wire
        topology:
          list-mode: lax
          files: ["${config-path}/topology/*.go", "!$test"]
          allow:
            - github.com/millrace-go/millrace/internal/
            - github.com/millrace-go/millrace/topology/internal/
          deny:
            - pkg: github.com/millrace-go/millrace/
              desc: topology may import only the root and internal packages
        publisher:
          list-mode: lax
          files: ["${config-path}/publisher/*.go", "!$test"]
          allow:
            - github.com/millrace-go/millrace/internal/
            - github.com/millrace-go/millrace/publisher/internal/
            - github.com/millrace-go/millrace/topology$
          deny:
            - pkg: github.com/millrace-go/millrace/
              desc: publisher may import only the root, internal packages and topology
        middleware:
          list-mode: lax
          files: ["${config-path}/middleware/*.go", "!$test"]
          allow:
            - github.com/millrace-go/millrace/internal/
            - github.com/millrace-go/millrace/middleware/internal/
            - github.com/millrace-go/millrace/publisher$
            - github.com/millrace-go/millrace/topology$
          deny:
            - pkg: github.com/millrace-go/millrace/
              desc: middleware may import only the root, internal packages, topology and publisher
        router:
          list-mode: lax
          files: ["${config-path}/router/*.go", "!$test"]
          allow:
            - github.com/millrace-go/millrace/internal/
            - github.com/millrace-go/millrace/middleware$
            - github.com/millrace-go/millrace/publisher$
            - github.com/millrace-go/millrace/router/internal/
            - github.com/millrace-go/millrace/router/subscriber$
            - github.com/millrace-go/millrace/topology$
            - github.com/millrace-go/millrace/topology/doctor$
          deny:
            - pkg: github.com/millrace-go/millrace/
              desc: router may import only the root, internal packages, the other rooms, router/subscriber and topology/doctor

        # All that a program links by importing the root and the four rooms.
        core:
          list-mode: lax
          files:
            - "${config-path}/*.go"
            - "${config-path}/internal/**"
            - "${config-path}/{topology,publisher,middleware,router}/*.go"
            - "${config-path}/{topology,publisher,middleware,router}/internal/**"
            - "${config-path}/router/subscriber/**"
            - "${config-path}/topology/doctor/**"
            - "!${config-path}/internal/{e2e,test*}/**"
            - "!${config-path}/internal/{pg,pgschema}/**"
            - "!$test"
          deny:
            - { pkg: database/sql, desc: &database "database code belongs in a package inside a room" }
            - { pkg: github.com/ThreeDotsLabs/watermill-sql, desc: *database }
            - { pkg: github.com/jackc/, desc: *database }
            - { pkg: github.com/lib/pq, desc: *database }
            - { pkg: github.com/redis/, desc: *database }
            - { pkg: google.golang.org/protobuf, desc: &protobuf "only those who use protobuf link it: see router/protobuf" }
            - { pkg: github.com/millrace-go/millrace/router/protobuf, desc: *protobuf }
            - { pkg: github.com/spf13/, desc: command-line libraries belong in cmd }
            - { pkg: github.com/prometheus/, desc: &exporter "the program chooses its exporter; use the otel API" }
            - { pkg: go.opentelemetry.io/otel/exporters/, desc: *exporter }
            - { pkg: go.opentelemetry.io/otel/sdk, desc: *exporter }
            - { pkg: github.com/millrace-go/millrace/internal/test, desc: only for tests }
            - { pkg: github.com/millrace-go/millrace/middleware/inbox, desc: &leaf "it links a database driver" }
            - { pkg: github.com/millrace-go/millrace/middleware/redisdedup, desc: *leaf }
            - { pkg: github.com/millrace-go/millrace/internal/pg, desc: *leaf }
            - { pkg: github.com/millrace-go/millrace/publisher/outbox, desc: *leaf }
