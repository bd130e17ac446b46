#!/usr/bin/env bash
# The management API: kill -9 during writes, and schemathesis.
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"

export CELWALL_ADMIN_TOKEN=bench
echo 'rules: []' >"$work/celwall.yaml"
start_origin

# Makes a rule that blocks /$1, and prints how many seconds that took.
create() {
    curl -fs -o /dev/null -w '%{time_total}\n' -H 'Authorization: APIKey bench' "$admin/waap/v1/domains/1/advanced-rules" \
        -d "{\"name\": \"Rule\", \"enabled\": true, \"action\": {\"block\": {}}, \"source\": \"request.path.matches('^/$1\$')\"}"
}

rounds=${ROUNDS:-200}
for round in $(seq "$rounds"); do
    DATA_DIR=$work/killed start_celwall "$work/celwall.yaml" --origin "$origin"
    (for number in $(seq 1000); do create "$round-$number" >/dev/null && echo "$round-$number" || exit 0; done) >>"$work/acknowledged" &
    writer=$!
    sleep "0.0$((20 + RANDOM % 80))"
    kill -9 "$celwall_pid"
    wait "$celwall_pid" "$writer" 2>/dev/null || true
done
DATA_DIR=$work/killed start_celwall "$work/celwall.yaml" --origin "$origin"
enforced=$(sed "s|.*|url=$proxy/&\noutput=/dev/null|" "$work/acknowledged" | curl -s -K - -w '%{http_code}\n' | grep -c 403)
echo "$rounds kills: $(wc -l <"$work/acknowledged") rules acknowledged, $enforced enforced"
[ "$enforced" = "$(wc -l <"$work/acknowledged")" ] || fail "a change was lost"

start_celwall "$work/celwall.yaml" --origin "$origin"
create first >/dev/null
printf '[parameters]\n"path.domain_id" = 1\n' >"$work/schemathesis.toml"
schemathesis=${SCHEMATHESIS:-$PWD/.venv/bin/schemathesis}
cd "$work"
"$schemathesis" run "$admin/openapi.json" -H 'Authorization: APIKey bench' --seed 1 --max-examples "${EXAMPLES:-25}" \
    --phases examples,coverage,fuzzing --checks not_a_server_error,content_type_conformance,response_schema_conformance
