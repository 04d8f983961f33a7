GO ?= go
LINT = $(GO) run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
FUZZTIME ?= 1m

.PHONY: generate build demo test race lint fuzz bench bench-live clean

build:
	CGO_ENABLED=0 $(GO) build -trimpath -o probe ./cmd/probe

# Needs clang, llvm and libbpf's headers.
generate:
	MULTIARCH=$$(gcc -print-multiarch) $(GO) generate ./bpf

demo: build
	./probe demo

test:
	CGO_ENABLED=0 $(GO) test -count=1 ./...

# The race detector needs a C compiler.
race:
	PROBE_TEST_RACE=1 $(GO) test -count=1 -race -short ./...

lint:
	CGO_ENABLED=0 $(GO) build ./...
	CGO_ENABLED=0 GOARCH=arm64 $(GO) build ./...
	$(GO) vet ./...
	$(LINT) run

# Runs each fuzz target for FUZZTIME.
fuzz:
	grep -rHo '^func Fuzz[A-Za-z]*' --include='*_test.go' . | while IFS=': ' read -r file _ name; do \
		$(GO) test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME) "$$(dirname "$$file")" || exit; done

bench: build
	$(GO) run ./bench $(BENCHFLAGS) files

# Needs root. See docs/performance.md for measuring a real link.
bench-live: build
	$(GO) run ./bench $(BENCHFLAGS) live

clean:
	rm -rf probe
