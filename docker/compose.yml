# A coordinator and three nodes that all read one volume of TPC-H data. `--scale node=5` makes it five.
x-service: &service
  image: ${EVENKEEL_IMAGE:-evenkeel}
  read_only: true
  cap_drop: [ALL]
  environment:
    EVENKEEL_CLUSTER: /etc/cluster.toml

x-member: &member
  <<: *service
  restart: unless-stopped
  # Longer than a drain may take.
  stop_grace_period: 30s
  volumes:
    - ../cluster-configs/compose.toml:/etc/cluster.toml:ro
    - keys:/keys:ro
    - data:/data:ro
    # Each gets a volume of its own to spill to.
    - /tmp
  depends_on:
    keys: {condition: service_completed_successfully}
    data: {condition: service_completed_successfully}

services:
  keys:
    <<: *service
    command: cluster init
    volumes:
      - ../cluster-configs/compose.toml:/etc/cluster.toml:ro
      - keys:/keys

  data:
    <<: *service
    command: gen tpch --scale ${TPCH_SCALE:-0.1} --files 6 --output /data --if-absent
    volumes: ["data:/data"]

  coordinator:
    <<: *member
    command: coordinator
    ports:
      - 127.0.0.1:${FLIGHT_PORT:-7701}:7701
      - 127.0.0.1:${HTTP_PORT:-7702}:7702
    healthcheck:
      test: [CMD, evenkeel, cluster, status]
      interval: 5s

  node:
    <<: *member
    command: node
    deploy: {replicas: 3}
    healthcheck:
      test: [CMD, evenkeel, cluster, status, --member]
      interval: 5s

volumes:
  keys:
  data:
