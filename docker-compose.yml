# A sender, a bad link and a receiver, watched by Prometheus and Grafana. See docs/deployment.md.
#
#   docker compose up                        the viewer is on http://127.0.0.1:8080, the dashboard on :3000
#   LINK_PROFILE=drive docker compose up     any profile in `rtpmend link --help`
#   CLIP=./clip.mp4 docker compose up        your own video
#   FEEDBACK=nack docker compose up          lost packets are sent again; LINK_DELAY=75ms makes a round trip of 150 ms
#   FEC=15% docker compose up                repair packets, which need no way back
#   docker compose --profile drop up         also what an ordinary player makes of the same packets, on :8081
#   docker compose --profile ffmpeg up       also a stock FFmpeg sender, through raw sockets, on :8082
name: rtpmend

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  logging:
    driver: json-file
    options: {max-size: 10m}

x-rtpmend: &rtpmend
  <<: *confined
  build: .
  user: "10001:10001"
  init: true

# rtpmend-raw gains NET_RAW from a file, which no-new-privileges would forbid, and then sets that itself.
x-raw: &raw
  <<: *rtpmend
  entrypoint: [rtpmend-raw]
  cap_add: [NET_RAW]
  security_opt: []

x-receiver-settings: &receiver-settings
  RTPMEND_HTTP: 0.0.0.0:8080
  RTPMEND_HTTP_NO_AUTH: "true" # only because every port is published on 127.0.0.1
  RTPMEND_WEBRTC_ADDRESS: 127.0.0.1

x-link-health: &link-health
  test: [CMD, rtpmend-health, /healthz]

# A mount cannot be left out, so without CLIP this file stands in, and is not read.
x-clip: &clip
  type: bind
  source: ${CLIP:-./docker-compose.yml}
  target: /media/scene
  read_only: true
  bind:
    create_host_path: false

services:
  sender:
    <<: *rtpmend
    # The file /media/scene if CLIP is set, and otherwise the generated `scene`.
    command: [send, "${CLIP:+/media/}scene", --loop, --to, "link:5002", --fec, "${FEC:-0}"]
    volumes: [*clip]
    healthcheck:
      disable: true
    depends_on:
      link: {condition: service_healthy}
      receiver: {condition: service_healthy}

  # It sends to a multicast group, so that `receiver` and `drop-receiver` get the very same damage.
  link:
    <<: *rtpmend
    command: >-
      link --listen 0.0.0.0:5002 --to 239.255.50.4:5004 --profile ${LINK_PROFILE:-walk} --http 0.0.0.0:8080
      ${LINK_DELAY:+--delay} ${LINK_DELAY:-}
    healthcheck: *link-health

  receiver:
    <<: *rtpmend
    command: receive --name mended --input udp://239.255.50.4:5004 ${FEEDBACK:+--feedback} ${FEEDBACK:-}
    environment:
      <<: *receiver-settings
      RTPMEND_WEBRTC_PORT: "8189"
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8189:8189/udp"]

  drop-receiver:
    <<: *rtpmend
    profiles: [drop]
    command: receive --name drop --input udp://239.255.50.4:5004 --conceal drop --repair off --heal 0
    environment:
      <<: *receiver-settings
      RTPMEND_WEBRTC_PORT: "8190"
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:8190:8190/udp"]

  ffmpeg:
    <<: *confined
    profiles: [ffmpeg]
    build:
      context: deploy
      dockerfile: ffmpeg.Dockerfile
    user: "10001:10001"
    init: true
    command:
      - sh
      - -c
      - |
        set -- -f lavfi -i testsrc2=size=640x360:rate=30
        ${CLIP:+set -- -stream_loop -1 -i /media/scene}
        exec ffmpeg -nostdin -loglevel warning -re "$$@" -map 0:v:0 -pix_fmt yuv420p \
          -c:v libx264 -preset veryfast -tune zerolatency -g 30 -x264-params slice-max-size=1100:repeat-headers=1 \
          -f rtp -pkt_size 1200 rtp://raw-link:5002
    volumes: [*clip]
    depends_on:
      # FFmpeg looks the name up only once.
      raw-link: {condition: service_healthy, restart: true}
      raw-receiver: {condition: service_healthy}

  raw-link:
    <<: *raw
    profiles: [ffmpeg]
    command: >-
      link --listen 0.0.0.0:5002 --to raw-receiver:5004 --raw --profile ${LINK_PROFILE:-walk} --http 0.0.0.0:8080
    healthcheck: *link-health
    depends_on: [raw-receiver]

  raw-receiver:
    <<: *raw
    profiles: [ffmpeg]
    command: receive --name ffmpeg --input raw://0.0.0.0:5004
    environment:
      <<: *receiver-settings
      RTPMEND_WEBRTC_PORT: "8191"
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:8191:8191/udp"]

  prometheus:
    <<: *confined
    build:
      context: deploy
      dockerfile: prometheus.Dockerfile
    user: "65534:65534"
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=2d
    volumes:
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    <<: *confined
    build:
      context: deploy
      dockerfile: grafana.Dockerfile
    user: "472:0"
    environment:
      # Anyone who can reach the port may look, and nobody can log in.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/rtpmend.json
      GF_LOG_LEVEL: warn
      # It calls no other host.
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_PLUGINS_PUBLIC_KEY_RETRIEVAL_DISABLED: "true"
    tmpfs: [/tmp]
    volumes:
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

volumes:
  prometheus:
  grafana:
