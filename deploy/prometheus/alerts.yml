# Tested by `promtool test rules tests/deploy/alerts_test.yml`. The thresholds are starting points.
groups:
  - name: rtpmend
    rules:
      - alert: RtpmendReceiverDown
        expr: up{job="rtpmend"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: RtpmendStreamDown
        expr: sum without (state) (rate(rtpmend_frames_total[1m])) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} gives no frames."
          description: If rtpmend_packets_total stands still too, look at the sender or the network; else, at the log.

      - alert: RtpmendMuchConcealment
        expr: >-
          sum without (source) (rate(rtpmend_macroblocks_total{source!~"intact|repaired"}[2m]))
          / sum without (source) (rate(rtpmend_macroblocks_total[2m])) > 0.1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the picture of {{ $labels.stream }} is concealed."
          description: Lower the sender's bitrate, raise --latency if packets are late, or try --feedback nack.

      # Either one in progress, or one that began and ended between two scrapes. A silent stream is StreamDown.
      - alert: RtpmendLongFreeze
        expr: >-
          (
            max_over_time(rtpmend_picture_age_seconds[1m]) > 5
            or increase(rtpmend_freeze_seconds_total[1m]) / increase(rtpmend_freezes_total[1m]) > 5
          )
          and sum without (state) (rate(rtpmend_frames_total[1m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The picture of {{ $labels.stream }} stood still for {{ $value | humanizeDuration }}."

      - alert: RtpmendWorkerDown
        expr: rtpmend_worker_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No worker will start for {{ $labels.stream }}."
          description: The receiver keeps trying. It may be out of memory, processes or descriptors; see the log.

      - alert: RtpmendWorkerRestarting
        expr: sum without (reason) (increase(rtpmend_worker_restarts_total[10m])) > 2.5
        labels: {severity: warning}
        annotations:
          summary: "The worker of {{ $labels.stream }} was replaced three times or more in ten minutes."
          description: It is out of memory, or the stream crashes the decoder. The log and the label `reason` say more.

      - alert: RtpmendFallingBehind
        expr: >-
          sum without (work) (rate(rtpmend_shed_total[1m])) > 0
          or min_over_time(rtpmend_backlog_pictures[1m]) > 3
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} cannot keep up."
          description: Give the receiver more CPU time, or fewer streams, viewers or outputs that encode.

      - alert: RtpmendOutputDown
        expr: rtpmend_output_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} cannot write to {{ $labels.output }}."

      - alert: RtpmendWorkerUnconfined
        expr: rtpmend_frame_width_pixels unless ignoring (protection) rtpmend_worker_protection{protection="seccomp"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} is decoded without a system-call filter."
          description: Install libseccomp2, and let the service make the seccomp system call.
