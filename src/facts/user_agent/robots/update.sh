#!/usr/bin/env bash
# Rewrites names.tsv and LICENSE from the crawler-user-agents package. Needs npm and jq.
set -euo pipefail
cd "$(dirname "$0")"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

npm pack --silent --pack-destination "$work" "crawler-user-agents@${1:-latest}"
tar -xzf "$work"/*.tgz -C "$work"
cp "$work/package/LICENSE" LICENSE
# Patterns that are plain text are kept. The few left out also occur in people's browsers and apps.
jq -r '.[] | [.tags[0], (.pattern | gsub("\\[(?<letter>[a-zA-Z])[a-zA-Z]\\]"; .letter) | ascii_downcase)]
    | select(.[1] | test("^([^\\\\\\[(^$|*?+]|\\\\[^a-z])+$")) | [.[0], (.[1] | gsub("\\\\"; ""))] | join("\t")' \
    "$work/package/crawler-user-agents.json" | grep -vP "\t($(paste -sd'|' not-robots.txt))$" | LC_ALL=C sort -u >names.tsv
