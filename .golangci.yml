version: "2"
run:
  build-tags: [guest]
linters:
  default: standard
  enable: [depguard, errorlint, gocritic, lll, misspell, nilerr, revive, unconvert, unparam]
  settings:
    lll:
      line-length: 120
      tab-width: 4
    depguard:
      # Which folder may import which. A test holds docs/architecture.md to this.
      rules:
        capture:
          files: ["**/internal/capture/*.go", "**/internal/capture/**/*.go", "!$test"]
          list-mode: lax
          deny: &others [{pkg: flowprobe/, desc: "see docs/architecture.md"}]
          allow: [flowprobe/internal/capture, flowprobe/bpf, flowprobe/internal/packet, flowprobe/internal/cli, flowprobe/internal/host]
        bpf:
          files: ["**/bpf/*.go", "**/bpf/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/packet, flowprobe/internal/cli, flowprobe/internal/host]
        packet:
          files: ["**/internal/packet/*.go", "**/internal/packet/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/packet, flowprobe/internal/filter, flowprobe/internal/flow$, flowprobe/internal/cli, flowprobe/internal/host]
        filter:
          files: ["**/internal/filter/*.go", "**/internal/filter/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/filter, flowprobe/internal/flow$, flowprobe/internal/cli, flowprobe/internal/host]
        flow:
          files: ["**/internal/flow/*.go", "**/internal/flow/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/flow$, flowprobe/internal/cli, flowprobe/internal/host]
        flowcache:
          files: ["**/internal/flowcache/*.go", "**/internal/flowcache/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/flowcache, flowprobe/internal/flow$, flowprobe/internal/cli, flowprobe/internal/host]
        meter:
          files: ["**/internal/meter/*.go", "**/internal/meter/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/meter, flowprobe/internal/capture, flowprobe/internal/packet, flowprobe/internal/flow$, flowprobe/internal/flowcache, flowprobe/internal/cli, flowprobe/internal/host]
        flowipfix:
          files: ["**/internal/flowipfix/*.go", "**/internal/flowipfix/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/flowipfix, flowprobe/internal/flow$, flowprobe/internal/ipfix, flowprobe/internal/cli, flowprobe/internal/host]
        sink:
          files: ["**/internal/sink/*.go", "**/internal/sink/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/sink, flowprobe/internal/meter, flowprobe/internal/capture/nic, flowprobe/internal/packet, flowprobe/internal/flow$, flowprobe/internal/flowcache/flood, flowprobe/internal/flowipfix, flowprobe/internal/ipfix, flowprobe/internal/archive, flowprobe/internal/filewriter, flowprobe/internal/exporter, flowprobe/internal/signing, flowprobe/internal/cli, flowprobe/internal/host]
        filewriter:
          files: ["**/internal/filewriter/*.go", "**/internal/filewriter/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/filewriter, flowprobe/internal/flow$, flowprobe/internal/filereader, flowprobe/internal/signing, flowprobe/internal/cli, flowprobe/internal/host]
        archive:
          files: ["**/internal/archive/*.go", "**/internal/archive/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/archive, flowprobe/internal/flow$, flowprobe/internal/flowipfix, flowprobe/internal/ipfix, flowprobe/internal/filereader, flowprobe/internal/filewriter, flowprobe/internal/signing, flowprobe/internal/cli, flowprobe/internal/host]
        signing:
          files: ["**/internal/signing/*.go", "**/internal/signing/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/signing, flowprobe/internal/cli, flowprobe/internal/host]
        transport:
          files: ["**/internal/transport/*.go", "**/internal/transport/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/transport, flowprobe/internal/cli, flowprobe/internal/host]
        exporter:
          files: ["**/internal/exporter/*.go", "**/internal/exporter/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/exporter, flowprobe/internal/flow$, flowprobe/internal/ipfix, flowprobe/internal/filereader, flowprobe/internal/filewriter, flowprobe/internal/signing, flowprobe/internal/transport, flowprobe/internal/cli, flowprobe/internal/host]
        collector:
          files: ["**/internal/collector/*.go", "**/internal/collector/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/collector, flowprobe/internal/flow$, flowprobe/internal/flowipfix, flowprobe/internal/ipfix, flowprobe/internal/archive, flowprobe/internal/filewriter, flowprobe/internal/signing, flowprobe/internal/transport, flowprobe/internal/cli, flowprobe/internal/host]
        filereader:
          files: ["**/internal/filereader/*.go", "**/internal/filereader/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/filereader, flowprobe/internal/ipfix, flowprobe/internal/signing, flowprobe/internal/cli, flowprobe/internal/host]
        query:
          files: ["**/internal/query/*.go", "**/internal/query/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/query, flowprobe/internal/capture/pcapfile, flowprobe/internal/packet, flowprobe/internal/filter, flowprobe/internal/flow$, flowprobe/internal/flowipfix, flowprobe/internal/ipfix, flowprobe/internal/archive/audit, flowprobe/internal/filereader, flowprobe/internal/filewriter, flowprobe/internal/exporter, flowprobe/internal/signing, flowprobe/internal/cli, flowprobe/internal/host]
        ipfix:
          files: ["**/internal/ipfix/*.go", "**/internal/ipfix/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/ipfix, flowprobe/internal/packet, flowprobe/internal/flow$, flowprobe/internal/cli, flowprobe/internal/host]
        monitor:
          files: ["**/internal/monitor/*.go", "**/internal/monitor/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/monitor, flowprobe/internal/collector, flowprobe/internal/meter, flowprobe/internal/capture/nic, flowprobe/internal/packet, flowprobe/internal/flow$, flowprobe/internal/flowcache/flood, flowprobe/internal/sink, flowprobe/internal/archive/stamp, flowprobe/internal/archive/ship, flowprobe/internal/cli, flowprobe/internal/host]
        cli:
          files: ["**/internal/cli/*.go", "**/internal/cli/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/cli, flowprobe/internal/host]
        host:
          files: ["**/internal/host/*.go", "**/internal/host/**/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/host]
        pcapfile:
          files: ["**/internal/capture/pcapfile/*.go", "!$test"]
          list-mode: lax
          deny: *others
          allow: [flowprobe/internal/packet, flowprobe/internal/cli, flowprobe/internal/host]
  exclusions:
    rules:
      # Tests read best with their helpers and frame builders unqualified.
      - path: _test\.go|internal/lab/flowtest
        text: dot-imports|ST1001
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [flowprobe]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
