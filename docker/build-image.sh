#!/usr/bin/env bash
# Builds the image `evenkeel` from a binary built on this Linux machine and the libraries that it loads. It pulls nothing.
# EVENKEEL_BINARY names a binary to use; without it, a release binary is built, which needs libhwloc-dev.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
if [ -z "${EVENKEEL_BINARY:-}" ]; then
  cargo build --manifest-path "$project/Cargo.toml" --release --locked --features hwloc
  EVENKEEL_BINARY=${CARGO_TARGET_DIR:-$project/target}/release/evenkeel
fi
context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
"$project/docker/gather.sh" "$EVENKEEL_BINARY" "$context"
docker build --quiet --tag "${EVENKEEL_IMAGE:-evenkeel}" --file "$project/docker/Dockerfile" "$context"
