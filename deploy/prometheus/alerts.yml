# docs/operate/monitoring.md says what each alert means and what to do about it.
groups:
  - name: shoal
    rules:
      - alert: ShoalNodeDown
        expr: up{job="shoal"} == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.instance }}."

      - alert: ShoalNoMajority
        expr: shoal_phase{phase="no-majority"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot reach a majority of the cluster."

      - alert: ShoalMemberUnreachable
        expr: sum by (job, instance) (shoal_members{state=~"suspect|dead"}) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot reach every member."

      - alert: ShoalNodeNotReady
        expr: shoal_phase{phase=~"forming|joining"} == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is still {{ $labels.phase }}."

      - alert: ShoalDrainStuck
        expr: shoal_phase{phase="draining"} == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has not finished its drain."

      - alert: ShoalQuorumFailures
        expr: sum by (job, instance) (rate(shoal_quorum_failures_total[2m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Reads or writes through {{ $labels.instance }} keep missing their quorum."

      - alert: ShoalHighErrorRate
        expr: |
          sum by (job, instance) (rate(shoal_requests_total{status="5xx"}[5m]))
            / sum by (job, instance) (rate(shoal_requests_total[5m])) > 0.01
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} fails more than 1% of its requests."

      - alert: ShoalSlowRequests
        expr: |
          histogram_quantile(0.99, sum by (job, instance, le) (
            rate(shoal_request_duration_seconds_bucket{operation=~"get|head|put|delete"}[5m]))) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Single-key requests to {{ $labels.instance }} are slow."

      - alert: ShoalMemoryOverLimit
        expr: shoal_memory_resident_bytes / shoal_memory_limit_bytes > 1.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} uses more memory than its setting."

      - alert: ShoalCacheTooSmall
        expr: |
          sum by (job) (rate(shoal_removals_total{cause="evicted"}[15m])) > 0
          and sum by (job) (rate(shoal_lookups_total{result="miss"}[15m]))
            / sum by (job) (rate(shoal_lookups_total[15m])) > 0.5
        for: 1h
        labels:
          severity: info
        annotations:
          summary: "The cluster evicts entries and misses more than half of its look-ups."

      - alert: ShoalDiskErrors
        expr: |
          increase(shoal_disk_writes_total{result="failed"}[15m]) > 0
          or increase(shoal_disk_removals_total{cause="damaged"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "The disk of {{ $labels.instance }} fails writes or has damaged files."

      - alert: ShoalBucketUnavailable
        expr: shoal_bucket_available == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use the bucket."

      - alert: ShoalBucketFallingBehind
        expr: |
          min_over_time(shoal_bucket_queued_changes[15m]) > 1000
          or increase(shoal_bucket_dropped_total[15m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Artifacts of {{ $labels.instance }} are not reaching the bucket."
