# Each target installs what it needs; see scripts/setup.

export PATH := $(PATH):/usr/local/go/bin:$(HOME)/.cache/belay/go/bin

TARGETS = linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

# UNIT has the packages whose tests start no sandbox.
UNIT = ./backends/fake ./cli ./engine/... ./internal/... ./server/... ./state/...

# AREAS names a test each for repositories and services, agents, the page, workers, buckets, power cuts and the library.
AREAS = ProjectWithADatabase|READMEExample|UITour|WorkersRunWhatOneMachineDoes|ContractOfABucket|PowerCuts|AnotherModuleUsesTheLibrary

.PHONY: build dist tools cluster-tools cluster demo unit test test-areas test-all soak fuzz lint bench clean

build: ## Build bin/belay, and bin/belay-init for Linux sandboxes
	@scripts/setup build
	go build -o bin/belay ./cmd/belay
	CGO_ENABLED=0 GOOS=linux go build -trimpath -ldflags=-s -o bin/belay-init ./cmd/belay-init

dist: ## Build archives and .debs for TARGETS, with checksums, in dist
	@scripts/setup dist
	@scripts/dist $(TARGETS)

demo: build ## Run an example, kill it mid-step, and resume it
	@scripts/demo

unit: ## Run the tests that need no root, Docker or network, with each package's coverage
	go test -short -vet=off -cover $(UNIT)

test: ## Run the tests in their short forms, against a private Docker daemon if none is reachable
	@scripts/setup test
	scripts/with-docker scripts/go-test -short -timeout 30m ./...

test-areas: build cluster-tools ## Run one slow test for each area that make test cannot reach with its small parts
	@scripts/setup test-areas
	@scripts/debian-image debian
	@scripts/fetch-packages npm
	scripts/with-docker scripts/go-test -short -timeout 30m -tags slow -run '^TestSlow($(AREAS))$$' ./integ ./state

cluster-tools:
	@scripts/setup build
	go -C tools/cluster build -buildvcs=false -o ../../bin/tools/ tool ./temporal

tools: cluster-tools ## Build the servers that the slow suites use, into bin/tools
	go -C tools/traefik build -buildvcs=false -o ../../bin/tools/ tool

cluster: build cluster-tools ## Run Temporal, an S3 server and two workers on loopback
	@scripts/cluster

test-all: build tools dist ## Run every test in its long form, and all the slow suites
	@scripts/setup test-all
	GOOS=darwin go vet ./...
	@scripts/debian-image debian
	@scripts/debian-image toolchains
	@scripts/fetch-packages npm python go cargo maven
	scripts/with-docker scripts/go-test -timeout 180m -tags slow ./...

soak: ## Kill belay at random instants: 1,000 times on local, and 100 on Docker. SEED=N repeats the delays
	@scripts/setup test
	scripts/with-docker go test -timeout 90m -run TestRandomKills -v ./integ -local-kills 1000 -docker-kills 100 -seed $(or $(SEED),0)

fuzz: ## Fuzz each parser, for FUZZTIME (30s)
	@scripts/fuzz $(or $(FUZZTIME),30s)

lint: ## Run go vet and golangci-lint
	@scripts/setup build
	go vet -tags slow ./...
	go tool -modfile=tools/go.mod golangci-lint run

bench: build cluster-tools ## Measure belay beside its peers
	@scripts/setup bench
	go build -o bin/belay-bench ./internal/bench
	scripts/with-docker bin/belay-bench $(BENCH)

clean:
	rm -rf bin dist
