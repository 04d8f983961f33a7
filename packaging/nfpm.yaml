name: flowprobe
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: The flowprobe project
description: |
  Flow-metering probe with signed IPFIX files
  Meters the packets of a mirror port into IPFIX flow records, for collectors
  or for signed files, and reads, verifies and converts such files.
contents:
  - {src: dist/root/usr, dst: /usr, type: tree}
  - {src: dist/root/etc/flowprobe/probe.yaml, dst: /etc/flowprobe/probe.yaml, type: config|noreplace}
scripts:
  postinstall: packaging/postinstall
  preremove: packaging/preremove
