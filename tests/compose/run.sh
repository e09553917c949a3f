#!/usr/bin/env bash
# Builds the image and runs the compose scenarios. It needs Linux, root (for packet filters in the containers), Docker,
# Compose, nft and Python 3.11. `--help` lists the sizes; EVENKEEL_BINARY names a binary to use.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
python=${XDG_CACHE_HOME:-$HOME/.cache}/evenkeel/python
[ -x "$python/bin/pip" ] || python3 -m venv "$python"
"$python/bin/pip" install --quiet --disable-pip-version-check --requirement "$here/../requirements.txt"
export EVENKEEL_IMAGE=evenkeel-scenarios PYTHONDONTWRITEBYTECODE=1
"$here/../../docker/build-image.sh"
exec "$python/bin/python" "$here/scenarios.py" "$@"
