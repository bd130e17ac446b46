#!/usr/bin/env bash
# What 1 GiB each way adds to memory, with every kind of body rule on.
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"

cat >"$work/celwall.yaml" <<'YAML'
rules:
  - {name: Request, source: "'forbidden' in request.body", action: block}
  - {name: Response, source: "'forbidden' in response.body", phase: body_filter, action: block}
  - {name: Cards, source: "true", action: {redact: {pattern: '\b\d{4}-\d{4}-\d{4}-\d{4}\b'}}}
YAML
start_origin
start_celwall "$work/celwall.yaml" --origin "$origin"
[ "$(curl -so /dev/null -w '%{http_code}' -d forbidden "$proxy/")" = 403 ] || fail "the rules are not enforced"
head -c 1G /dev/urandom >"$work/sent"

before=$(memory VmRSS)
curl -fsS -T "$work/sent" -w 'Upload:   %{speed_upload} bytes/s\n' "$proxy/files/big"
curl -fsS -o "$work/received" -w 'Download: %{speed_download} bytes/s\n' "$proxy/files/big"
cmp "$work/sent" "$work/received" || fail "the file was changed"

added=$(awk -v before="$before" -v peak="$(memory VmHWM)" 'BEGIN { printf "%.1f", peak - before }')
echo "Resident memory: $before MiB before, $added MiB more at the peak"
[ "${added%.*}" -lt 20 ] || fail "that is 20 MiB or more"
