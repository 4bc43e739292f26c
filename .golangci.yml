version: "2"

linters:
  default: none
  enable:
    - bodyclose
    - depguard
    - errcheck
    - errorlint
    - gosec
    - govet
    - ineffassign
    - staticcheck
    - unused
  settings:
    errcheck:
      # A report goes to a terminal, and nobody is left to tell if that fails.
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    # Imports point one way: cmd -> socket -> worker -> policies.
    depguard:
      rules:
        socket:
          files: ["${base-path}/socket/**"]
          deny:
            - { pkg: pgrealtime/cmd, desc: cmd is above socket }
        worker:
          files: ["${base-path}/worker/**"]
          deny:
            - { pkg: pgrealtime/cmd, desc: cmd is above worker }
            - { pkg: pgrealtime/socket, desc: socket is above worker }
            - { pkg: github.com/lxzan/gws, desc: worker knows no WebSocket }
        policies:
          files: ["${base-path}/policies/**"]
          deny:
            - { pkg: pgrealtime/cmd, desc: cmd is above policies }
            - { pkg: pgrealtime/socket, desc: socket is above policies }
            - { pkg: pgrealtime/worker, desc: worker is above policies }
            - { pkg: github.com/lxzan/gws, desc: policies knows no WebSocket }
            - { pkg: github.com/jackc/pglogrepl, desc: policies knows no WAL }
        schema:
          files: ["${base-path}/migrations/**", "${base-path}/sql/**"]
          deny:
            - { pkg: pgrealtime/cmd, desc: the schema stands alone }
            - { pkg: pgrealtime/socket, desc: the schema stands alone }
            - { pkg: pgrealtime/worker, desc: the schema stands alone }
            - { pkg: pgrealtime/policies, desc: the schema stands alone }
        product:
          files: ["!$test", "!**/e2e/**"]
          deny:
            - { pkg: pgrealtime/sql/localdb/testdb, desc: it is for tests }
  exclusions:
    paths: [node_modules]

formatters:
  enable: [gofumpt]
  settings:
    gofumpt:
      module-path: pgrealtime
  exclusions:
    paths: [node_modules]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

run:
  build-tags: [chromium, pgbouncer]
  allow-parallel-runners: true
