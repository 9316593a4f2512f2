# Compiles and tests a Go package with this machine's own toolchain.
#
#   belay run examples/go-test/belay.yaml --id go --input goroot="$(go env GOROOT)"
#   belay cp go:build:greet .
version: 1
name: go-test
inputs:
  goroot:
    description: Where Go is installed. The image "host" shows only what is below /usr.
    default: /usr/local/go
sandboxes:
  dev:
    image: host
    repo: ./greet # the whole checkout goes in, and steps start in this directory of it
    env:
      PATH: ${{ inputs.goroot }}/bin:/usr/bin:/bin
    resources: {memory: 2GiB}
    snapshot:
      exclude: [/root/.cache, /root/.config] # Go can rebuild these
steps:
  - id: test
    run: go test -cover ./...
    timeout: 10m

  - id: build
    run: |
      set -e
      go build -o greet .
      says=$(./greet climber)
      echo "{\"says\": \"$says\"}" > "$BELAY_OUTPUT"
    output_schema:
      type: object
      required: [says]
