# For each alert: a stream that should raise it, beside those that come close and should not.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 15s

tests:
  - name: a receiver that stays away, but not one missed scrape or another job
    interval: 15s
    input_series:
      - {series: 'up{job="rtpmend", instance="gone"}', values: 1x3 0x8}
      - {series: 'up{job="rtpmend", instance="blinked"}', values: 1x7 0 1x3}
      - {series: 'up{job="other", instance="gone"}', values: 0x12}
    alert_rule_test:
      - {alertname: RtpmendReceiverDown, eval_time: 105s}
      - alertname: RtpmendReceiverDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: rtpmend, instance: gone}
            exp_annotations: {summary: gone does not answer.}

  - name: a stream that stops or never starts, but not one that is concealed or restarted
    interval: 15s
    input_series:
      - {series: 'rtpmend_frames_total{stream="stopped", state="intact"}', values: 0+450x4 1800x12}
      - {series: 'rtpmend_frames_total{stream="never", state="intact"}', values: 0x16}
      - {series: 'rtpmend_frames_total{stream="noisy", state="intact"}', values: 0x16}
      - {series: 'rtpmend_frames_total{stream="noisy", state="concealed"}', values: 0+450x16}
      - {series: 'rtpmend_frames_total{stream="restarted", state="intact"}', values: 0+450x9 0+450x6}
    alert_rule_test:
      - alertname: RtpmendStreamDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, stream: stopped}
            exp_annotations:
              summary: stopped gives no frames.
              description: &down If rtpmend_packets_total stands still too, look at the sender or the network; else, at the log.
          - exp_labels: {severity: critical, stream: never}
            exp_annotations: {summary: never gives no frames., description: *down}

  - name: lasting concealment, but not repair, a burst or silence
    interval: 15s
    input_series:
      - {series: 'rtpmend_macroblocks_total{stream="bad", source="intact"}', values: 0+800x24}
      - {series: 'rtpmend_macroblocks_total{stream="bad", source="damaged"}', values: 0+90x24}
      - {series: 'rtpmend_macroblocks_total{stream="bad", source="recovered_motion"}', values: 0+110x24}
      - {series: 'rtpmend_macroblocks_total{stream="repaired", source="repaired"}', values: 0+950x24}
      - {series: 'rtpmend_macroblocks_total{stream="repaired", source="spatial"}', values: 0+50x24}
      - {series: 'rtpmend_macroblocks_total{stream="burst", source="intact"}', values: 0+100x24}
      - {series: 'rtpmend_macroblocks_total{stream="burst", source="spatial"}', values: 0x15 1000x8}
      - {series: 'rtpmend_macroblocks_total{stream="silent", source="spatial"}', values: 0x24}
    alert_rule_test:
      - alertname: RtpmendMuchConcealment
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations:
              summary: 20% of the picture of bad is concealed.
              description: Lower the sender's bitrate, raise --latency if packets are late, or try --feedback nack.

  - name: a long freeze, seen or between scrapes, but not many short ones or a stream that is down
    interval: 15s
    input_series:
      - {series: 'rtpmend_frames_total{stream="held", state="frozen"}', values: 0+450x16}
      - {series: 'rtpmend_picture_age_seconds{stream="held"}', values: 0x6 15 30 0x7}
      - {series: 'rtpmend_frames_total{stream="unseen", state="intact"}', values: 0+450x16}
      - {series: 'rtpmend_picture_age_seconds{stream="unseen"}', values: 0x16}
      - {series: 'rtpmend_freezes_total{stream="unseen"}', values: 10x6 11x9}
      - {series: 'rtpmend_freeze_seconds_total{stream="unseen"}', values: 20x6 28x9}
      - {series: 'rtpmend_frames_total{stream="jerky", state="intact"}', values: 0+450x16}
      - {series: 'rtpmend_picture_age_seconds{stream="jerky"}', values: 0.4x16}
      - {series: 'rtpmend_freezes_total{stream="jerky"}', values: 0+10x16}
      - {series: 'rtpmend_freeze_seconds_total{stream="jerky"}', values: 0+5x16}
      - {series: 'rtpmend_frames_total{stream="down", state="intact"}', values: 900x16}
      - {series: 'rtpmend_picture_age_seconds{stream="down"}', values: 60+15x16}
    alert_rule_test:
      - alertname: RtpmendLongFreeze
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, stream: held}
            exp_annotations: {summary: The picture of held stood still for 30s.}
          - exp_labels: {severity: warning, stream: unseen}
            exp_annotations: {summary: The picture of unseen stood still for 8s.}
      - {alertname: RtpmendLongFreeze, eval_time: 4m}

  - name: three restarts for any reasons, but not two
    interval: 15s
    input_series:
      - {series: 'rtpmend_worker_restarts_total{stream="thrice", reason="died"}', values: 0x9 1x9 2x60}
      - {series: 'rtpmend_worker_restarts_total{stream="thrice", reason="hung"}', values: 0x29 1x50}
      - {series: 'rtpmend_worker_restarts_total{stream="twice", reason="died"}', values: 0x9 1x9 2x60}
    alert_rule_test:
      - alertname: RtpmendWorkerRestarting
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, stream: thrice}
            exp_annotations:
              summary: The worker of thrice was replaced three times or more in ten minutes.
              description: It is out of memory, or the stream crashes the decoder. The log and the label `reason` say more.
      - {alertname: RtpmendWorkerRestarting, eval_time: 20m}

  - name: lasting shedding or backlog, but not one hiccup
    interval: 15s
    input_series:
      - {series: 'rtpmend_shed_total{stream="shedding", work="concealment"}', values: 0+5x16}
      - {series: 'rtpmend_backlog_pictures{stream="queued"}', values: 6x16}
      - {series: 'rtpmend_shed_total{stream="hiccup", work="frames"}', values: 0x13 40x2}
      - {series: 'rtpmend_backlog_pictures{stream="hiccup"}', values: 0x13 30 30 1}
    alert_rule_test:
      - alertname: RtpmendFallingBehind
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, stream: shedding}
            exp_annotations:
              summary: shedding cannot keep up.
              description: &behind Give the receiver more CPU time, or fewer streams, viewers or outputs that encode.
          - exp_labels: {severity: warning, stream: queued}
            exp_annotations: {summary: queued cannot keep up., description: *behind}

  - name: an output that stays down, but not one that reconnects
    interval: 15s
    input_series:
      - {series: 'rtpmend_output_up{stream="door", output="door.mkv"}', values: 1 0x8}
      - {series: 'rtpmend_output_up{stream="door", output="rtsp://server/door"}', values: 1x6 0 0}
    alert_rule_test:
      - alertname: RtpmendOutputDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, stream: door, output: door.mkv}
            exp_annotations: {summary: door cannot write to door.mkv.}

  - name: decoding without seccomp
    interval: 15s
    input_series:
      - {series: 'rtpmend_frame_width_pixels{stream="bare"}', values: 640x24}
      - {series: 'rtpmend_worker_protection{stream="bare", protection="rlimits"}', values: 1x24}
      - {series: 'rtpmend_frame_width_pixels{stream="confined"}', values: 640x24}
      - {series: 'rtpmend_worker_protection{stream="confined", protection="seccomp"}', values: 1x24}
    alert_rule_test:
      - alertname: RtpmendWorkerUnconfined
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bare}
            exp_annotations:
              summary: bare is decoded without a system-call filter.
              description: Install libseccomp2, and let the service make the seccomp system call.

  - name: a worker that stays away, but not one that is being replaced or compiled
    interval: 15s
    input_series:
      - {series: 'rtpmend_worker_up{stream="gone"}', values: 1 0x12}
      - {series: 'rtpmend_worker_up{stream="replaced"}', values: 1x11 0 1}
      - {series: 'rtpmend_worker_up{stream="compiled"}', values: 0x4 1x8}
    alert_rule_test:
      - alertname: RtpmendWorkerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, stream: gone}
            exp_annotations:
              summary: No worker will start for gone.
              description: The receiver keeps trying. It may be out of memory, processes or descriptors; see the log.
