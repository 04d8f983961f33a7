# The keys are the flags of `probe run`; `probe run --help` lists them all.
# Check this file:  probe run --config /etc/flowprobe/probe.yaml --check-config
# Then:             systemctl enable --now flowprobe

# The interface behind the mirror port. The service does not start without one.
#interface: eth1

# It serves nothing else: switch off the offloads that distort counts.
#mirror: true

# afpacket works everywhere. ebpf drops mirrored frames in the driver.
#capture: afpacket
#workers: 2

# Signed files. The first start puts a key and a certificate in /var/lib/flowprobe.
out-dir: /var/lib/flowprobe/flows
#rotate: 5m
#compress: gzip

# Without a limit, files are kept until the disk is full.
#keep-for: 30d
#keep-size: 100GB

# Your own key, which the user flowprobe must be able to read.
#key: /etc/flowprobe/probe.key
#cert: /etc/flowprobe/probe.crt

# Proof of time: an RFC 3161 token for each sealed file.
#timestamp: https://tsa.example

# A program that copies each sealed file to another host; see shipping.md.
#on-seal: /etc/flowprobe/ship-rsync

# Collectors, and a spool for their outages.
#export:
#  - udp://collector.example:4739
#  - tls://archive.example
#spool: /var/lib/flowprobe/spool

#max-flows: 1000000
#active-timeout: 60s
#idle-timeout: 15s

# A flood of new flows is counted under its victim or its scanner when the probe
# cannot keep up. With a limit, that happens at this many new flows a second too.
#overload: aggregate
#max-new-flows: 100000

# If the switch mirrors both directions of several ports, packets come twice.
#dedup: 1ms
#filter: not net 198.51.100.0/24

# Names from TLS, QUIC, DNS, HTTP and SSH. They are personal data.
#apps: all

# Prometheus /metrics and /healthz.
#metrics: 127.0.0.1:9739
