# A coordinator and three nodes that all read one volume of TPC-H and skewed data. `--scale node=5` makes it five.
x-service: &service
  image: ${EVENKEEL_IMAGE:-evenkeel}
  read_only: true
  cap_drop: [ALL]
  environment:
    EVENKEEL_CLUSTER: /etc/cluster.toml
    # The nodes share one host. This leaves room for five.
    EVENKEEL_NODE_MEMORY: ${NODE_MEMORY:-15%}

x-member: &member
  <<: *service
  restart: unless-stopped
  # Longer than a drain may take.
  stop_grace_period: 30s
  volumes:
    - ../cluster-configs/compose.toml:/etc/cluster.toml:ro
    - keys:/keys:ro
    - data:/data:ro
    # Spill files have no names, so all can use one volume.
    - spill:/tmp
  depends_on:
    keys: {condition: service_completed_successfully}
    skewed-data: {condition: service_completed_successfully}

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

  skewed-data:
    <<: *service
    command: gen skew ${SKEW_FLAGS:---rows 4000000} --files 24 --output /data --if-absent
    volumes: ["data:/data"]
    depends_on:
      data: {condition: service_completed_successfully}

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
    # 0 is no limit.
    cpus: ${NODE_CPUS:-0}
    deploy: {replicas: 3}
    healthcheck:
      test: [CMD, evenkeel, cluster, status, --member]
      interval: 5s

volumes:
  keys:
  data:
  spill:
