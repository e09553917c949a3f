#!/usr/bin/env bash
# Builds an unoptimized wheel with maturin, installs it in a fresh environment outside the checkout, and runs wheel.py there.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Building the binary alone gives a few dependencies other features than the tests do, and so would compile DataFusion again.
cat > "$work/cargo" <<'SCRIPT'
#!/usr/bin/env bash
set -o pipefail
[ "$1" = rustc ] || exec cargo "$@"
# maturin packs the last executable that it is told of.
cargo build --locked --workspace --all-features --bins --examples --message-format json-render-diagnostics |
  grep -v '"kind":\["example"\]'
SCRIPT
chmod +x "$work/cargo"
CARGO=$work/cargo maturin build --locked --features hwloc --auditwheel skip --out "$work"

python3 -m venv "$work/environment"
"$work/environment/bin/pip" install --quiet --disable-pip-version-check "$work"/*.whl \
  $(grep -E '^(deltalake|pandas|polars|pyarrow)==' tests/requirements.txt)
cp tests/wheel.py "$work/check.py"
cd "$work"
env -u EVENKEEL_BINARY environment/bin/python check.py
