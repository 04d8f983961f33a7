GO ?= go
LINT = $(GO) run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
NFPM = $(GO) run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
FUZZTIME ?= 1m
PREFIX ?= /usr/local
SYSCONFDIR ?= /etc
KERNELS ?= 5.10 6.1 6.12
ARCHES ?= amd64 arm64
CONCURRENT = LiveCaptureEquals|HangUp|Metrics|ComeAndGo|SessionsKeepApart|SurvivesItsLink

# The latest tag, or else the number of commits and the latest one.
ifndef VERSION
VERSION := $(shell git describe --tags --match 'v*' 2>/dev/null | sed 's/^v//; s/-/+/; s/-/./g' | grep . || \
	git log -1 --format="0.1.$$(git rev-list --count HEAD 2>/dev/null)+g%h" 2>/dev/null || echo 0.1.0)
endif
# All targets share these, and so share what Go has compiled.
export CGO_ENABLED = 0
export GOFLAGS += -trimpath
LDFLAGS = -X flowprobe/internal/host/version.release=$(VERSION)
BUILD = $(GO) build -ldflags '$(LDFLAGS)'
# Packages go without symbols and debugging data. Stack traces and profiles need neither.
BUILD_STRIPPED = $(GO) build -ldflags '-s -w $(LDFLAGS)'
# The tests mostly wait, so more run at once than there are cores.
TEST = $(GO) run ./internal/lab/tally -count=1 -p 3 -parallel 6

.PHONY: generate build demo test test-kernels test-duckdb race race-packages lint fuzz bench bench-line bench-ring bench-live soak install package clean

build:
	$(BUILD) -o probe ./cmd/probe
	GO=$(GO) packaging/notices >NOTICES

# Needs clang, llvm and libbpf's headers.
generate:
	MULTIARCH=$$(gcc -print-multiarch) $(GO) generate ./bpf ./internal/lab/lineload

demo: build
	./probe demo

test:
	$(TEST) ./...

# Boots each of Debian's KERNELS in qemu, and runs the live tests there.
test-kernels:
	e2e/kernels/run $(KERNELS)

# The race detector needs a C compiler, and is too slow for all of e2e.
race: race-packages
	CGO_ENABLED=1 PROBE_TEST_RACE=1 $(TEST) -race -run '$(CONCURRENT)' ./e2e

# With -short, the exhaustive tests take a sample. A worker's parts have one
# goroutine, and are raced through package meter.
race-packages:
	CGO_ENABLED=1 $(TEST) -race -short ./bpf $$($(GO) list ./internal/... | grep -Ev '/(packet|flowcache|filter)(/|$$)')

lint:
	$(GO) build ./...
	GOARCH=arm64 $(GO) build ./internal/flowcache # it and its prefetches differ by architecture
	$(GO) vet -tags guest ./...
	$(LINT) run

# Needs a C compiler, and downloads DuckDB.
test-duckdb: build
	cd e2e/duckdb && CGO_ENABLED=1 $(GO) test -v .

# Runs each fuzz target for FUZZTIME.
fuzz:
	grep -rHo '^func Fuzz[A-Za-z]*' --include='*_test.go' . | while IFS=': ' read -r file _ name; do \
		$(GO) test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 1s "$$(dirname "$$file")" || exit; done

bench: build
	$(GO) run ./bench $(BENCHFLAGS) files

# Offers a running probe 14.88 Mpps. Needs root, two idle cores and an hour.
bench-line: build
	$(GO) run ./bench $(BENCHFLAGS) line

# Needs root and 8 GB of memory.
bench-ring:
	$(GO) test -p 1 -run '^$$' -bench . -benchtime 1x -count 3 ./internal/capture ./bpf

# Needs root. See docs/performance.md for measuring a real link.
bench-live: build
	$(GO) run ./bench $(BENCHFLAGS) live

# Ten minutes of churn, rotation, reloads, link flaps and outages. Needs root.
soak: build
	$(GO) run ./bench $(BENCHFLAGS) soak

# After `make build`, `sudo make install` needs no Go on root's PATH.
probe NOTICES:
	$(MAKE) build

install: $(if $(shell command -v $(GO)),build,probe NOTICES)
	packaging/install probe '$(DESTDIR)' '$(PREFIX)' '$(SYSCONFDIR)'

# A .deb, an .rpm and a tarball for each architecture, in dist/.
package: build
	rm -rf dist
	set -e; for arch in $(ARCHES); do \
		rm -rf dist/root; \
		GOARCH=$$arch $(BUILD_STRIPPED) -o dist/probe ./cmd/probe; \
		packaging/install dist/probe dist/root /usr /etc; \
		tar -C dist/root --owner=0 --group=0 -czf dist/flowprobe_$(VERSION)_$$arch.tar.gz etc usr; \
		for format in deb rpm; do \
			ARCH=$$arch VERSION=$(VERSION) $(NFPM) package -f packaging/nfpm.yaml -p $$format -t dist; \
		done; \
	done; rm -rf dist/root dist/probe

clean:
	rm -rf probe NOTICES dist
