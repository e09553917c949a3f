#!/usr/bin/env bash
# Builds a release archive in the folder given (default: dist), and checks that its binary runs the demo in an empty folder.
# With EVENKEEL_BINARY, that binary is packed and nothing is built.
set -euo pipefail
output=$(realpath -m "${1:-dist}")
cd "$(dirname "$0")/.."
if [ -z "${EVENKEEL_BINARY:-}" ]; then
  cargo build --locked --release
  EVENKEEL_BINARY=${CARGO_TARGET_DIR:-target}/release/evenkeel
fi
name=$("$EVENKEEL_BINARY" --version | tr ' ' -)-$(uname -m)-$(uname -s | tr '[:upper:]' '[:lower:]')
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

mkdir -p "$output" "$scratch/$name/completions" "$scratch/trial/empty"
install -s "$EVENKEEL_BINARY" "$scratch/$name/evenkeel"
cp -r README.md CONTRIBUTING.md LICENSE docs cluster-configs "$scratch/$name"
for shell in bash fish zsh; do
  "$EVENKEEL_BINARY" completions $shell > "$scratch/$name/completions/evenkeel.$shell"
done
tar -C "$scratch" --owner 0 --group 0 -czf "$output/$name.tar.gz" "$name"
(cd "$output" && sha256sum "$name.tar.gz" > "$name.tar.gz.sha256")

tar -C "$scratch/trial" -xzf "$output/$name.tar.gz"
(cd "$scratch/trial/empty" && timeout 300 "../$name/evenkeel" demo > /dev/null && test -s evenkeel-demo.html)
echo "$output/$name.tar.gz"
