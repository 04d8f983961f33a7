groups:
  - name: flowprobe
    rules:
      - alert: FlowprobeUnhealthy
        expr: flowprobe_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Capture or an output is stuck. /healthz says which."
      - alert: FlowprobeInterfaceDown
        expr: flowprobe_interface_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.interface }} is down or gone."
      - alert: FlowprobeNoTraffic
        expr: sum without (fate) (rate(flowprobe_frames_total[10m])) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No frames arrive. Check the mirror session on the switch."
      - alert: FlowprobeKernelDrops
        expr: rate(flowprobe_kernel_drops_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Frames are dropped before they are metered. Raise workers or ring-size."
      - alert: FlowprobeAggregating
        expr: rate(flowprobe_aggregated_packets_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A flood of new flows is counted with less detail ({{ $labels.cause }}). The log names its victim or its source."
      - alert: FlowprobeCardDrops
        expr: rate(flowprobe_card_drops_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The card discards frames ({{ $labels.reason }}). Run probe check."
      - alert: FlowprobeRecordsLost
        expr: rate(flowprobe_output_lost_records_total[5m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.output }} is losing records."
      - alert: FlowprobeRecordsUnconfirmed
        expr: rate(flowprobe_output_unconfirmed_records_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.output }} may never have read some records. resend=true sends them again."
      - alert: FlowprobeCacheFull
        expr: rate(flowprobe_records_total{reason="lack_of_resources"}[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Flows are exported early. No count is lost; raise max-flows for fewer records."
      - alert: FlowprobeNotSealing
        expr: flowprobe_last_sealed_age_seconds > 2 * flowprobe_rotation_period_seconds + 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No file has been sealed for two periods. Check the disk."
      - alert: FlowprobeTimestampsMissing
        expr: flowprobe_timestamp_pending_files > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Sealed files wait for time-stamp tokens. Check the authority."
      - alert: FlowprobeShippingBehind
        expr: flowprobe_shipping_oldest_age_seconds > 1800
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A sealed file has waited half an hour to be shipped. Check the program of on-seal."
      - alert: FlowprobeDeletedUnshipped
        expr: increase(flowprobe_shipping_deleted_files_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Retention has deleted files that were never shipped. Repair shipping, or raise keep-size."
      - alert: FlowprobeCertificateExpiring
        expr: flowprobe_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The signing certificate runs out within 30 days. Renew it and reload."
