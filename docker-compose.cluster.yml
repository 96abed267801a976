# Five nodes behind a load balancer, with HTTP on port 8080 and Redis's protocol on 6379:
#   docker compose -f docker-compose.cluster.yml up --build
# Values outlast `down` in the volumes, and `down --volumes` drops them.
# The token is no secret, so the ports are published on loopback only.
name: shoal

x-node: &node
  build: .
  restart: unless-stopped
  # Time for the balancer to turn away, to hand data over, and then to save the snapshot and finish transfers.
  stop_grace_period: 90s

x-settings: &settings
  SHOAL_SEEDS: shoal-1:7946,shoal-2:7946,shoal-3:7946,shoal-4:7946,shoal-5:7946
  SHOAL_AUTH_TOKEN: dev-token
  SHOAL_RESP_ADDR: ":6379"
  SHOAL_MAX_MEMORY: 512MiB
  SHOAL_DRAIN_DELAY: 3s
  SHOAL_SNAPSHOT_PATH: /var/lib/shoal

services:
  shoal-1:
    <<: *node
    environment:
      <<: *settings
      SHOAL_NODE_ID: node-1
    volumes: ["shoal-1:/var/lib/shoal"]
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:9081:8081"]
  shoal-2:
    <<: *node
    environment:
      <<: *settings
      SHOAL_NODE_ID: node-2
    volumes: ["shoal-2:/var/lib/shoal"]
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:9082:8081"]
  shoal-3:
    <<: *node
    environment:
      <<: *settings
      SHOAL_NODE_ID: node-3
    volumes: ["shoal-3:/var/lib/shoal"]
    ports: ["127.0.0.1:8083:8080", "127.0.0.1:9083:8081"]
  shoal-4:
    <<: *node
    environment:
      <<: *settings
      SHOAL_NODE_ID: node-4
    volumes: ["shoal-4:/var/lib/shoal"]
    ports: ["127.0.0.1:8084:8080", "127.0.0.1:9084:8081"]
  shoal-5:
    <<: *node
    environment:
      <<: *settings
      SHOAL_NODE_ID: node-5
    volumes: ["shoal-5:/var/lib/shoal"]
    ports: ["127.0.0.1:8085:8080", "127.0.0.1:9085:8081"]
  balancer:
    image: haproxy:lts-alpine
    restart: unless-stopped
    depends_on: [shoal-1, shoal-2, shoal-3, shoal-4, shoal-5]
    volumes: ["./deploy/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:6379:6379"]

volumes:
  shoal-1:
  shoal-2:
  shoal-3:
  shoal-4:
  shoal-5:
