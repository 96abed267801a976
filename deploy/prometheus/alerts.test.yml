# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a full cache with brief troubles raises nothing
    interval: 1m
    input_series:
      - series: up{job="shoal",instance="a"}
        values: 1x90
      - series: shoal_phase{job="shoal",instance="a",phase="no-majority"}
        values: 0x90
      - series: shoal_phase{job="shoal",instance="a",phase="joining"}
        values: 1x5 0x85
      - series: shoal_phase{job="shoal",instance="a",phase="draining"}
        values: 0x80 1x10
      - series: shoal_members{job="shoal",instance="a",state="dead"}
        values: 0x77 1x13
      - series: shoal_quorum_failures_total{job="shoal",instance="a",kind="write"}
        values: 0x76 50x14
      - series: shoal_requests_total{job="shoal",instance="a",status="2xx"}
        values: 0+1000x90
      - series: shoal_requests_total{job="shoal",instance="a",status="5xx"}
        values: 0+5x90
      - series: shoal_request_duration_seconds_bucket{job="shoal",instance="a",operation="get",le="0.25"}
        values: 0+995x90
      - series: shoal_request_duration_seconds_bucket{job="shoal",instance="a",operation="get",le="1"}
        values: 0+1000x90
      - series: shoal_request_duration_seconds_bucket{job="shoal",instance="a",operation="get",le="+Inf"}
        values: 0+1000x90
      - series: shoal_memory_limit_bytes{job="shoal",instance="a"}
        values: 100x90
      - series: shoal_memory_resident_bytes{job="shoal",instance="a"}
        values: 100x90
      - series: shoal_removals_total{job="shoal",instance="a",cause="evicted"}
        values: 0+100x90
      - series: shoal_lookups_total{job="shoal",instance="a",result="hit"}
        values: 0+90x90
      - series: shoal_lookups_total{job="shoal",instance="a",result="miss"}
        values: 0+10x90
      - series: shoal_disk_writes_total{job="shoal",instance="a",result="failed"}
        values: 3x90
      - series: shoal_bucket_available{job="shoal",instance="a"}
        values: 1x90
      - series: shoal_bucket_queued_changes{job="shoal",instance="a"}
        values: 0x75 5000x15
    promql_expr_test:
      - expr: max_over_time(ALERTS{alertstate="firing"}[80m])
        eval_time: 80m
        exp_samples: []

  - name: lasting troubles raise every alert
    interval: 1m
    input_series:
      - series: up{job="shoal",instance="a"}
        values: 0x90
      - series: shoal_phase{job="shoal",instance="a",phase="no-majority"}
        values: 1x90
      - series: shoal_phase{job="shoal",instance="a",phase="joining"}
        values: 1x90
      - series: shoal_phase{job="shoal",instance="a",phase="draining"}
        values: 1x90
      - series: shoal_members{job="shoal",instance="a",state="dead"}
        values: 1x90
      - series: shoal_quorum_failures_total{job="shoal",instance="a",kind="write"}
        values: 0+5x90
      - series: shoal_requests_total{job="shoal",instance="a",status="2xx"}
        values: 0+1000x90
      - series: shoal_requests_total{job="shoal",instance="a",status="5xx"}
        values: 0+20x90
      - series: shoal_request_duration_seconds_bucket{job="shoal",instance="a",operation="get",le="0.25"}
        values: 0+900x90
      - series: shoal_request_duration_seconds_bucket{job="shoal",instance="a",operation="get",le="1"}
        values: 0+1000x90
      - series: shoal_request_duration_seconds_bucket{job="shoal",instance="a",operation="get",le="+Inf"}
        values: 0+1000x90
      - series: shoal_memory_limit_bytes{job="shoal",instance="a"}
        values: 100x90
      - series: shoal_memory_resident_bytes{job="shoal",instance="a"}
        values: 110x90
      - series: shoal_removals_total{job="shoal",instance="a",cause="evicted"}
        values: 0+100x90
      - series: shoal_lookups_total{job="shoal",instance="a",result="hit"}
        values: 0+10x90
      - series: shoal_lookups_total{job="shoal",instance="a",result="miss"}
        values: 0+90x90
      - series: shoal_disk_writes_total{job="shoal",instance="a",result="failed"}
        values: 0+1x90
      - series: shoal_bucket_available{job="shoal",instance="a"}
        values: 0x90
      - series: shoal_bucket_queued_changes{job="shoal",instance="a"}
        values: 2000x90
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples:
          - { labels: '{alertname="ShoalNodeDown"}', value: 1 }
          - { labels: '{alertname="ShoalNoMajority"}', value: 1 }
          - { labels: '{alertname="ShoalMemberUnreachable"}', value: 1 }
          - { labels: '{alertname="ShoalNodeNotReady"}', value: 1 }
          - { labels: '{alertname="ShoalDrainStuck"}', value: 1 }
          - { labels: '{alertname="ShoalQuorumFailures"}', value: 1 }
          - { labels: '{alertname="ShoalHighErrorRate"}', value: 1 }
          - { labels: '{alertname="ShoalSlowRequests"}', value: 1 }
          - { labels: '{alertname="ShoalMemoryOverLimit"}', value: 1 }
          - { labels: '{alertname="ShoalCacheTooSmall"}', value: 1 }
          - { labels: '{alertname="ShoalDiskErrors"}', value: 1 }
          - { labels: '{alertname="ShoalBucketUnavailable"}', value: 1 }
          - { labels: '{alertname="ShoalBucketFallingBehind"}', value: 1 }
