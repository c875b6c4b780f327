# The files are copied in, as Grafana's own user. Mounted from a checkout made under umask 077, it could not read them.
FROM grafana/grafana:12.1.1
COPY --chown=472:0 grafana/provisioning/datasources /etc/grafana/provisioning/datasources
COPY --chown=472:0 grafana/provisioning/dashboards /etc/grafana/provisioning/dashboards
COPY --chown=472:0 grafana/dashboards /etc/grafana/dashboards
