# The files are copied in, as Prometheus's own user. Mounted from a checkout made under umask 077, it could not read them.
FROM prom/prometheus:v3.5.0
COPY --chown=65534:65534 prometheus /etc/prometheus
