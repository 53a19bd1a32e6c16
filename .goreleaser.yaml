version: 2
project_name: stillgood

builds:
  - main: ./cmd/stillgood
    binary: stillgood
    env: [CGO_ENABLED=0]
    goos: [linux, darwin, windows]
    goarch: [amd64, arm64]
    flags: [-trimpath]
    ldflags: ["-s -w -X main.version={{ .Version }}"]
    mod_timestamp: "{{ .CommitTimestamp }}"

archives:
  - name_template: "stillgood_{{ .Version }}_{{ .Os }}_{{ .Arch }}"
    wrap_in_directory: true
    formats: [tar.gz]
    format_overrides:
      - {goos: windows, formats: [zip]}
    files:
      - LICENSE
      - README.md
      - bundles/capabilities.json
      - docs
      - examples/quickstart/*.csv
      - examples/quickstart/*.rego
      - examples/quickstart/*.yaml
      - examples/quickstart/run
      - policies

checksum:
  name_template: checksums.txt

release:
  draft: true
