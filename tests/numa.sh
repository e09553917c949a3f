#!/usr/bin/env bash
# Checks, on made-up hwloc topologies, that under progressive sharing concurrent chains get NUMA nodes of their own.
# EVENKEEL_BINARY must have been built with the feature hwloc.
set -euo pipefail
data=$(dirname "$0")/data
sql='explain analyze select count(*) from lhs union all select count(*) from rhs'

expect() {
  local plan
  plan=$(HWLOC_SYNTHETIC=$1 timeout 60 "$EVENKEEL_BINARY" sql --data "$data" --threads 8 --set strategy=ps -c "$sql")
  for placement in "${@:2}"; do
    grep -q "$placement" <<< "$plan" || { echo "no '$placement' on '$1' in: $plan" >&2; exit 1; }
  done
}

expect 'numa:2 core:4 pu:1' 'NUMA nodes 0-0, workers 0-3' 'NUMA nodes 1-1, workers 4-7'
expect 'package:2 numa:2 core:1 pu:2' 'NUMA nodes 0-1, workers 0-3' 'NUMA nodes 2-3, workers 4-7'
