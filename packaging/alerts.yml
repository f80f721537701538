# Example rules for Prometheus. They expect every peer to be scraped, by a job named pulsetree.
groups:
  - name: pulsetree
    rules:
      - alert: PulsetreePeerDown
        expr: up{job="pulsetree"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Start it, or see its log."

      - alert: PulsetreeNoPrimary
        expr: pulsetree_primary == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not in the primary component, and refuses writes. See `pulsetree status`."

      - alert: PulsetreeKeysUnavailable
        expr: pulsetree_slots_unavailable > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Some keys have no copy that {{ $labels.instance }} can reach. Start the peers that are down."

      - alert: PulsetreeDiskStalled
        expr: pulsetree_disk_stalled == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The disk of {{ $labels.instance }} is not finishing its writes."

      - alert: PulsetreeDiskFilling
        expr: pulsetree_disk_free_bytes < 2 * pulsetree_disk_reserve_bytes
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.instance }} is nearly full. Add space, or delete keys and compact."

      - alert: PulsetreeNoMargin
        expr: pulsetree_failures_tolerated == 0 and pulsetree_primary == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "As {{ $labels.instance }} sees it, one more failure could stop the cluster."

      - alert: PulsetreeCopiesMissing
        expr: pulsetree_slots_short > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} slots lack a copy that {{ $labels.instance }} can reach. Start or remove the missing peers."

      - alert: PulsetreeLogFilling
        expr: pulsetree_log_bytes / pulsetree_log_limit_bytes > 0.5
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The log is {{ $value | humanizePercentage }} full, waiting for a peer. Writes stop when it is full."

      - alert: PulsetreeFrequentElections
        expr: changes(pulsetree_epoch[15m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "The root keeps changing. Look for a bad link, a slow disk or an overloaded machine."

      - alert: PulsetreeRequestsFailing
        expr: >-
          sum by (instance) (rate(pulsetree_requests_total{outcome=~"failed|unknown"}[5m]))
          / sum by (instance) (rate(pulsetree_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests at {{ $labels.instance }} fail."

      - alert: PulsetreeSlowWrites
        expr: histogram_quantile(0.99, rate(pulsetree_request_duration_seconds_bucket{kind="write"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One write in a hundred at {{ $labels.instance }} takes {{ $value | humanizeDuration }} or more."

      - alert: PulsetreeUnsettled
        expr: pulsetree_tentative > 0 and pulsetree_primary == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has a majority, but its tentative transactions are not settling."

      - alert: PulsetreeCertificateExpiring
        expr: pulsetree_problem{code="certificate_expiring"} == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The TLS certificate of {{ $labels.instance }} expires within a week. Replace it, and send the peer SIGHUP."

      # If Prometheus checks certificates, it cannot scrape such a peer, and PulsetreePeerDown fires instead.
      - alert: PulsetreeCertificateExpired
        expr: pulsetree_problem{code="certificate_expired"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The TLS certificate of {{ $labels.instance }} has expired or is not valid yet, so clients refuse it."
