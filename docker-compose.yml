# The shared service on one machine. See docs/service.md.
#
#   docker compose up --build --detach --wait --scale worker=4
#   docker compose exec service cssi submit /etc/cssi/quickstart.toml --output /data/quickstart --queue /data/queue
#
# No port is published. The scheduler runs code for whoever holds the keys, which stay out of the data volume.

x-common: &common
  build: {context: ., dockerfile: deploy/Dockerfile}
  user: cssi
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["data:/data", "keys:/keys:ro"]

x-probe: &probe
  interval: 10s
  timeout: 10s
  retries: 6

services:
  scheduler:
    <<: *common
    volumes: ["keys:/keys"]
    command: [cssi, scheduler, --keys, /keys, --host, scheduler, --port, "8786", --health-port, "8787"]
    healthcheck:
      <<: *probe
      test: [CMD, python, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8787); c.request('GET', '/health'); assert c.getresponse().status == 200"]

  worker:
    <<: *common
    command: [cssi, worker, "tls://scheduler:8786", --keys, /keys, --memory-gb, "${CSSI_WORKER_GB:-4}", --health-port, "8788"]
    depends_on:
      scheduler: {condition: service_healthy}
    healthcheck:
      <<: *probe
      test: [CMD, python, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8788); c.request('GET', '/health'); assert c.getresponse().status == 200"]

  service:
    <<: *common
    command: [cssi, serve, /data/queue, --root, /data, --profile, /etc/cssi/compose.toml]
    stop_grace_period: 30s
    depends_on:
      scheduler: {condition: service_healthy}
    healthcheck:
      <<: *probe
      test: [CMD, cssi, list, /data/queue, --require-service]

volumes:
  data:
  keys:
