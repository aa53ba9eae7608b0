# The thresholds are the defaults of package health. Attempts slower than 10 s share
# one bucket, so the handling time is judged by its mean.
groups:
  - name: millrace
    rules:
      - alert: MillraceNotConsuming
        expr: millrace_consuming == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.messaging_destination_name }} is not being consumed" }

      # Under a very low rate limit, five idle minutes are as configured.
      - alert: MillraceNoProgress
        expr: >
          max by (messaging_destination_name) (millrace_queue_depth{millrace_role="work"}) > 0
          and sum by (messaging_destination_name) (rate(messaging_client_consumed_messages_total[5m])) == 0
          unless max by (messaging_destination_name) (millrace_rate_limit) < 1 / 240
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.messaging_destination_name }} has a backlog and handles nothing" }

      - alert: MillraceConnectionDown
        expr: millrace_connections{millrace_state!="connected"} > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.millrace_connection }} is {{ $labels.millrace_state }}" }

      - alert: MillraceQueueDepth
        expr: max by (messaging_destination_name) (millrace_queue_depth{millrace_role="work"}) >= 1000
        for: 5m
        labels: { severity: warning }
        annotations: &depth { summary: "{{ $value }} messages wait in {{ $labels.messaging_destination_name }}" }
      - alert: MillraceQueueDepth
        expr: max by (messaging_destination_name) (millrace_queue_depth{millrace_role="work"}) >= 5000
        for: 5m
        labels: { severity: critical }
        annotations: *depth

      - alert: MillraceKeyWaits
        expr: millrace_order_wait_oldest_seconds >= 120
        labels: { severity: warning }
        annotations: &key { summary: "A key of {{ $labels.messaging_destination_name }} has waited for {{ $value | humanizeDuration }}" }
      - alert: MillraceKeyWaits
        expr: millrace_order_wait_oldest_seconds >= 900
        labels: { severity: critical }
        annotations: *key

      # Messages that wait in the process do not show in the queue's depth.
      - alert: MillraceRateBacklog
        expr: millrace_rate_messages_waiting >= 1000 or (millrace_rate_wait_oldest_seconds >= 600 and millrace_rate_limit >= 1 / 60)
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "Messages of {{ $labels.messaging_destination_name }} come faster than its rate limit allows" }

      - alert: MillraceErrorRate
        expr: >
          sum by (messaging_destination_name) (rate(messaging_client_consumed_messages_total{error_type!=""}[5m]))
          / sum by (messaging_destination_name) (rate(messaging_client_consumed_messages_total[5m])) >= 0.05
        for: 5m
        labels: { severity: warning }
        annotations: &errors { summary: "{{ $value | humanizePercentage }} of attempts fail on {{ $labels.messaging_destination_name }}" }
      - alert: MillraceErrorRate
        expr: >
          sum by (messaging_destination_name) (rate(messaging_client_consumed_messages_total{error_type!=""}[5m]))
          / sum by (messaging_destination_name) (rate(messaging_client_consumed_messages_total[5m])) >= 0.15
        for: 5m
        labels: { severity: critical }
        annotations: *errors

      - alert: MillraceSlowHandler
        expr: >
          sum by (messaging_destination_name) (rate(messaging_process_duration_seconds_sum[5m]))
          / sum by (messaging_destination_name) (rate(messaging_process_duration_seconds_count[5m])) >= 30
        labels: { severity: warning }
        annotations: { summary: "An attempt on {{ $labels.messaging_destination_name }} takes {{ $value | humanizeDuration }}" }

      - alert: MillraceDeadLetters
        expr: max by (messaging_destination_name) (delta(millrace_queue_depth{millrace_role="dead-letter"}[5m])) >= 10
        labels: { severity: warning }
        annotations: &dead { summary: "{{ $labels.messaging_destination_name }} grew by {{ $value | humanize }} in 5 minutes" }
      - alert: MillraceDeadLetters
        expr: max by (messaging_destination_name) (delta(millrace_queue_depth{millrace_role="dead-letter"}[5m])) >= 50
        labels: { severity: critical }
        annotations: *dead

      # A series appears with its first failure, which increase() alone would miss.
      - alert: MillraceMisconfigured
        expr: >
          increase(millrace_outcomes_total{millrace_category="configuration"}[5m]) > 0
          or (millrace_outcomes_total{millrace_category="configuration"} unless millrace_outcomes_total offset 5m)
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.millrace_handler }} fails for a reason of configuration" }

      - alert: MillracePanics
        expr: increase(millrace_panics_total[15m]) > 0 or (millrace_panics_total unless millrace_panics_total offset 15m)
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.millrace_handler }} panics" }

      - alert: MillracePublisherBacklog
        expr: millrace_buffer_messages >= 800
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "The buffer of {{ $labels.millrace_connection }} is nearly full" }
