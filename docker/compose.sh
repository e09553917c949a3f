#!/usr/bin/env bash
# Runs whichever Compose is installed on compose.yml, or on COMPOSE_FILE. Builds the image first if there is none.
#   docker/compose.sh up -d --scale node=5
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
export COMPOSE_FILE=${COMPOSE_FILE:-$here/compose.yml} COMPOSE_PROJECT_NAME=${COMPOSE_PROJECT_NAME:-evenkeel}
docker image inspect "${EVENKEEL_IMAGE:-evenkeel}" > /dev/null 2>&1 || "$here/build-image.sh" >&2
if docker compose version > /dev/null 2>&1; then
  exec docker compose "$@"
fi
exec docker-compose "$@"
