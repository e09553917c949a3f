# A coordinator without data, and three nodes that each have a third of the TPC-H tables on a volume of their own.
# Spill files have no names, so all can use one volume for those.
x-service: &service
  image: ${EVENKEEL_IMAGE:-evenkeel}
  read_only: true
  cap_drop: [ALL]
  environment:
    EVENKEEL_CLUSTER: /etc/cluster.toml
    # The nodes share one host.
    EVENKEEL_NODE_MEMORY: ${NODE_MEMORY:-25%}

x-node: &node
  <<: *service
  command: node
  restart: unless-stopped
  # Longer than a drain may take.
  stop_grace_period: 30s
  healthcheck:
    test: [CMD, evenkeel, cluster, status, --member]
    interval: 5s

services:
  keys:
    <<: *service
    command: cluster init
    volumes:
      - &cluster-file ../cluster-configs/own-disks.toml:/etc/cluster.toml:ro
      - keys:/keys

  coordinator:
    <<: *service
    command: coordinator
    restart: unless-stopped
    stop_grace_period: 30s
    volumes: [*cluster-file, "keys:/keys:ro"]
    depends_on:
      keys: &done {condition: service_completed_successfully}
    ports:
      - 127.0.0.1:${FLIGHT_PORT:-7701}:7701
      - 127.0.0.1:${HTTP_PORT:-7702}:7702
    healthcheck:
      test: [CMD, evenkeel, cluster, status]
      interval: 5s

  data-1:
    <<: *service
    command: gen tpch --scale ${TPCH_SCALE:-0.1} --files 6 --part 1/3 --output /data --if-absent
    volumes: ["data-1:/data"]

  disk-1:
    <<: *node
    hostname: disk-1
    volumes: [*cluster-file, "keys:/keys:ro", "data-1:/data:ro", "spill:/tmp"]
    depends_on: {keys: *done, data-1: *done}

  data-2:
    <<: *service
    command: gen tpch --scale ${TPCH_SCALE:-0.1} --files 6 --part 2/3 --output /data --if-absent
    volumes: ["data-2:/data"]

  disk-2:
    <<: *node
    hostname: disk-2
    volumes: [*cluster-file, "keys:/keys:ro", "data-2:/data:ro", "spill:/tmp"]
    depends_on: {keys: *done, data-2: *done}

  data-3:
    <<: *service
    command: gen tpch --scale ${TPCH_SCALE:-0.1} --files 6 --part 3/3 --output /data --if-absent
    volumes: ["data-3:/data"]

  disk-3:
    <<: *node
    hostname: disk-3
    volumes: [*cluster-file, "keys:/keys:ro", "data-3:/data:ro", "spill:/tmp"]
    depends_on: {keys: *done, data-3: *done}

volumes:
  keys:
  data-1:
  data-2:
  data-3:
  spill:
