# Two celwall nodes that act as one, with Redis and a stand-in origin. From this folder:
#
#   export CELWALL_ADMIN_TOKEN=$(openssl rand -hex 16) REDIS_PASSWORD=$(openssl rand -hex 16)
#   docker compose up --build
#
# The nodes serve on ports 8081 and 8082. Their consoles are on 9091 and 9092.
name: celwall

# Docker does not rotate logs by default.
x-logging: &logging {driver: json-file, options: {max-size: 10m, max-file: "5"}}

x-node: &node
  build: ..
  read_only: true
  restart: unless-stopped
  # This is longer than limits.drain_timeout, so that requests in flight can end.
  stop_grace_period: 30s
  logging: *logging
  depends_on: [redis, origin]
  environment:
    CELWALL_ADMIN_LISTEN: 0.0.0.0:9090
    CELWALL_ADMIN_TOKEN: ${CELWALL_ADMIN_TOKEN:?choose a token}
    REDIS_PASSWORD: ${REDIS_PASSWORD:?choose a password}

services:
  node1:
    <<: *node
    ports: ["8081:8080", "127.0.0.1:9091:9090"]
    volumes: ["./fleet.yaml:/etc/celwall/celwall.yaml:ro", "node1:/var/lib/celwall"]
  node2:
    <<: *node
    ports: ["8082:8080", "127.0.0.1:9092:9090"]
    volumes: ["./fleet.yaml:/etc/celwall/celwall.yaml:ro", "node2:/var/lib/celwall"]
  redis:
    image: redis:7-alpine
    logging: *logging
    restart: unless-stopped
    command: [redis-server, --requirepass, "${REDIS_PASSWORD}", --maxmemory, 256mb, --maxmemory-policy, volatile-lru]
  origin:
    image: nginx:alpine
    logging: *logging

volumes:
  node1:
  node2:
