version: "2"
run:
  build-tags: [guest]
linters:
  default: standard
  enable: [errorlint, gocritic, misspell, nilerr, revive, unconvert, unparam]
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
