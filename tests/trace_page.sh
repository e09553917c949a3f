#!/usr/bin/env bash
# Opens a trace page in Chromium. The table's name is markup, and must show as text. EVENKEEL_BINARY names the binary.
set -euo pipefail
evenkeel=${EVENKEEL_BINARY:?set it to an evenkeel binary}
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"

name='</script><img src>'
"$evenkeel" gen skew --rows 200000 --output data
"$evenkeel" sql --nodes 2 --threads 1 --set join_distribution=partitioned --set sharing=always --trace trace.json \
  --data data --table "$name=data/visits" \
  -c "select count(*) from offers o join \"$name\" v on o.topic = v.topic and price + score <> 7"
"$evenkeel" trace html trace.json
timeout 120 chromium --headless --no-sandbox --user-data-dir="$folder/profile" --dump-dom "file://$folder/trace.html" \
  > page 2> /dev/null

expect() { grep -q -- "$2" page || { echo "the page $1" >&2; exit 1; }; }
expect "did not finish drawing" 'data-rendered="true"'
expect "does not show the table's name" 'scan &lt;/script&gt;&lt;img'
expect "does not name the hot key" '<li>The key 0 is hot in'
expect "lists no steal" 'id="steals".*probe inner join'
if grep -q '<img' page; then
  echo "the table's name became an element" >&2
  exit 1
fi
echo "The trace page draws, and shows names as text."
