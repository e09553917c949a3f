#!/usr/bin/env bash
# Runs the tutorial's `sh` blocks in an empty folder, and looks for each line of its `text` blocks in what they print.
# EVENKEEL_BINARY names the binary.
set -euo pipefail
tutorial=$(realpath "$(dirname "$0")/../docs/tutorial.md")
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
mkdir "$folder/bin" "$folder/work"
ln -s "$(realpath "${EVENKEEL_BINARY:?set it to an evenkeel binary}")" "$folder/bin/evenkeel"
blocks() { sed -n "/^\`\`\`$1\$/,/^\`\`\`\$/p" "$tutorial" | grep -v '^```'; }

cd "$folder/work"
# A failed step must not leave the cluster running.
PATH=$folder/bin:$PATH timeout 600 bash -e -c "trap 'jobs -p | xargs -r kill' EXIT; $(blocks sh)" > ../printed
blocks text | while IFS= read -r line; do
  grep -qxF -- "$line" ../printed || { echo "the tutorial's commands did not print: $line" >&2; exit 1; }
done
grep -qE 'probe inner join +(left → right|right → left)' ../printed || { echo "no join work was stolen" >&2; exit 1; }
test -s on.html
echo "The tutorial's commands print what it shows."
