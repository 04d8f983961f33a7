#!/bin/sh
# Compiles capture.c into the two committed objects and their Go bindings. Run it
# through `make generate`, which sets MULTIARCH, such as x86_64-linux-gnu.
set -eu

compile() {
	go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux -no-global-types "$@" \
		-Wall -Werror -I"/usr/include/$MULTIARCH" -fdebug-prefix-map="/usr/include/$MULTIARCH=/usr/include"
}

# The usual object, and the C types that the Go code shares with it.
compile -type sample -type sample_flag -type block_layout -type cpu_state capture capture.c --
# The object for kernels without atomics that return a value. See atomic.h.
compile locking capture.c -- -DSPIN_LOCKS
