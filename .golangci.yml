version: "2"
run:
  build-tags: [slow]
linters:
  default: standard
  enable:
    - bodyclose
    - containedctx
    - copyloopvar
    - durationcheck
    - errorlint
    - exhaustive
    - depguard
    - gocritic
    - intrange
    - misspell
    - nilerr
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - usetesting
  settings:
    exhaustive:
      default-signifies-exhaustive: true
    nolintlint:
      require-explanation: true
      require-specific: true
    errorlint:
      errorf: false # %v is how a cause's class is kept from the caller
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    depguard:
      # Imports point one way: cli → server → engine → state, container; backends → state, container.
      rules:
        container:
          files: ["**/container/*.go"]
          deny:
            - {pkg: github.com/belay-run/belay, desc: container imports nothing else of ours}
        state:
          files: ["**/state/**", "**/backends/**", "**/container/backendtest/**"]
          deny:
            - {pkg: github.com/belay-run/belay/engine, desc: the engine is above this package}
            - {pkg: github.com/belay-run/belay/internal/workflow, desc: workflows are the engine's}
        no-backends:
          files: ["**/state/**", "**/engine/**", "**/server/**", "!$test"]
          deny:
            - {pkg: github.com/belay-run/belay/backends, desc: only cli wires backends in}
        no-server:
          files: ["**/state/**", "**/engine/**", "**/backends/**", "!$test"]
          deny:
            - {pkg: github.com/belay-run/belay/server, desc: servers are above this package}
        no-cli:
          files: [$all, "!**/cmd/**"]
          deny:
            - {pkg: github.com/belay-run/belay/cli, desc: nothing but main is above cli}
        docker:
          files: ["**/backends/docker/**", "**/backends/internal/**"]
          deny:
            - {pkg: github.com/docker/compose, desc: the Docker backend does not link compose}
            - {pkg: github.com/compose-spec, desc: the Docker backend does not link compose}
  exclusions:
    rules:
      - linters: [errcheck]
        source: '^\s*defer ' # clean-up, after the result is settled
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/belay-run/belay]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
