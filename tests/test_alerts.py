"""Runs each alert through `promtool test rules`, on series that must fire it and on similar ones that must not."""

import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest
import yaml

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "config/prometheus"
ALERTS = {
    rule["alert"]: rule
    for group in yaml.safe_load((FOLDER / "alerts.yaml").read_text())["groups"]
    for rule in group["rules"]
}
NODE = {"job": "celwall", "instance": "a:9090"}
SHOP = {"domain": "shop"}
RULE = {**SHOP, "rule_id": "7", "rule": "Big orders"}
ADDRESS = {**SHOP, "origin": "http://app", "address": "192.0.2.1:80"}
OTHER_ADDRESS = {**ADDRESS, "address": "192.0.2.2:80"}
NAME = {"name": "shop.test"}
WORDS = "the authority said: no such name (dns)"

# These are in promtool's notation, with a sample each minute. Alerts are read at minute 60.
ZERO, ONE = "0x60", "1x60"
BRIEFLY_ZERO, BRIEFLY_ONE = "1x59 0", "0x59 1"


def series(name, values, /, **labels):
    selector = ", ".join(f'{key}="{value}"' for key, value in {**NODE, **labels}.items())
    return {"series": f"{name}{{{selector}}}", "values": values}


def each_minute(name, step, **labels):
    return series(name, f"0+{step}x60", **labels)


def requests(**steps):
    return [each_minute("celwall_requests_total", step, **SHOP, action=action) for action, step in steps.items()]


def origin_errors(step, kind="failure", **labels):
    return each_minute("celwall_origin_errors_total", step, **SHOP, kind=kind, **labels)


def origins(first, second):
    return [series("celwall_origin_up", first, **ADDRESS), series("celwall_origin_up", second, **OTHER_ADDRESS)]


def fleet(up, in_step):
    return [series("celwall_store_up", up), series("celwall_store_in_step", in_step)]


def degraded(cause, values=ONE):
    return series("celwall_degraded", values, cause=cause)


def download_failures(values):
    return [series("celwall_list_download_failures", values, list="tor")]


def order_failures(values):
    return [
        series("celwall_acme_failures", values, **NAME),
        series("celwall_acme_error_info", ONE, **NAME, error=WORDS),
    ]


def certificate(days_left, lifetime_days):
    return [
        series("celwall_certificate_expiry_timestamp_seconds", f"{3600 + round(days_left * 86400)}x60", **NAME),
        series("celwall_certificate_lifetime_seconds", f"{lifetime_days * 86400}x60", **NAME),
    ]


class Case(NamedTuple):
    alert: str
    situation: str
    series: list[dict[str, str]]
    # The labels of the one alert that must fire, or None if none may.
    labels: dict[str, str] | None = None


def counter_cases(alert, name, count, **labels):
    """The cases of a counter that has no series until its first increment, and must alert on a rise of `count`."""
    for situation, values, fires in [
        ("a series that has just appeared", f"_x55 {count}x5", True),
        ("an old series that rises", f"50x54 {50 + count}x5", True),
        ("a series that starts again after a restart", f"500x54 {count}x5", True),
        ("a series that appeared a while ago", f"_x45 {count}x15", False),
        ("an old series after a gap in scraping", "50x29 _x26 50x4", False),
    ]:
        yield Case(alert, situation, [series(name, values, **labels)], {**NODE, **labels} if fires else None)


CASES = [
    Case("CelwallDown", "scrapes fail", [series("up", ZERO)], NODE),
    Case("CelwallDown", "a restart", [series("up", BRIEFLY_ZERO)]),
    Case("CelwallDown", "another job is down", [series("up", ONE), series("up", ZERO, job="other")]),
    Case("CelwallAbsent", "the last target has gone", [series("up", "1x40 stale")], {"job": "celwall"}),
    Case("CelwallAbsent", "one target is left", [series("up", "1x40 stale"), series("up", ONE, instance="b:9090")]),
    Case("CelwallConfigRefused", "an edit stays refused", [series("celwall_config_valid", ZERO)], NODE),
    Case("CelwallConfigRefused", "an edit was corrected", [series("celwall_config_valid", "0x57 1x2")]),
    Case("CelwallFloodMode", "a flood has begun", [series("celwall_ddos_mode", BRIEFLY_ONE, **SHOP)], SHOP),
    Case("CelwallFloodMode", "it has ended", [series("celwall_ddos_mode", BRIEFLY_ZERO, **SHOP)]),
    Case("CelwallCertificateOrdersFailing", "orders keep failing", order_failures("0x20 1+1x3 5x36"), NAME),
    Case("CelwallCertificateOrdersFailing", "the other method works", order_failures(BRIEFLY_ONE)),
    Case("CelwallCertificateExpiring", "a week is left of 90 days", certificate(7, 90), NAME),
    Case("CelwallCertificateExpiring", "it has expired", certificate(-0.01, 6), NAME),
    Case("CelwallCertificateExpiring", "two days are left of six", certificate(2, 6)),
    Case("CelwallCertificateExpiring", "20 days are left of a year", certificate(20, 365)),
    Case("CelwallRedisDown", "Redis stays down", fleet(ZERO, ZERO), NODE),
    Case("CelwallRedisDown", "Redis restarts", fleet(BRIEFLY_ZERO, BRIEFLY_ZERO)),
    Case("CelwallRedisDown", "the cause is known", [*fleet(ZERO, ZERO), degraded("redis_unreachable")], NODE),
    Case("CelwallRedisDown", "the password is wrong", [*fleet(ZERO, ZERO), degraded("redis_login")]),
    Case("CelwallRedisRefuses", "the password is wrong", [degraded("redis_login")], {**NODE, "cause": "redis_login"}),
    Case("CelwallRedisRefuses", "Redis is loading its data", [degraded("redis_error", BRIEFLY_ONE)]),
    Case("CelwallRedisRefuses", "Redis is down", [degraded("redis_unreachable")]),
    Case(
        "CelwallRedisFull",
        "it is mostly full",
        [degraded("redis_full", "0x50 1 1 0 1 1 0 1 1 0 1")],
        {**NODE, "cause": "redis_full"},
    ),
    Case("CelwallRedisFull", "it is full for a moment", [degraded("redis_full", BRIEFLY_ONE)]),
    Case("CelwallCannotSave", "the disk is full", [degraded("state_unsaved")], {**NODE, "cause": "state_unsaved"}),
    Case("CelwallCannotSave", "one write fails", [degraded("list_unsaved", BRIEFLY_ONE)]),
    Case("CelwallRulesOutOfSync", "the node stays behind", fleet(ONE, ZERO), NODE),
    Case("CelwallRulesOutOfSync", "the node is briefly behind", fleet(ONE, BRIEFLY_ZERO)),
    Case("CelwallRulesOutOfSync", "Redis is down", fleet(ZERO, ZERO)),
    Case("CelwallRulesBroken", "a rule stays broken", [series("celwall_rules_broken", ONE)], NODE),
    Case("CelwallRulesBroken", "a list arrives late", [series("celwall_rules_broken", BRIEFLY_ONE)]),
    Case("CelwallOriginDown", "every address is down", origins(ZERO, ZERO), {**NODE, **SHOP}),
    Case(
        "CelwallOriginDown",
        "one route is down",
        [*origins(ONE, ONE), series("celwall_origin_up", ZERO, **ADDRESS, route="/api/")],
        {**NODE, **SHOP, "route": "/api/"},
    ),
    Case("CelwallOriginDown", "one address is up", origins(ZERO, ONE)),
    Case("CelwallOriginDown", "the origin restarts", origins(BRIEFLY_ZERO, BRIEFLY_ZERO)),
    Case("CelwallOriginAddressDown", "one address stays down", origins(ZERO, ONE), {**NODE, **ADDRESS}),
    Case("CelwallOriginAddressDown", "one address restarts", origins("1x55 0x4", ONE)),
    Case("CelwallOriginAddressDown", "every address is down", origins(ZERO, ZERO)),
    Case(
        "CelwallOriginErrors",
        "6% fail across nodes, during a blocked flood",
        [origin_errors(3), origin_errors(3, "timeout", instance="b:9090"), *requests(**{"pass": 100, "block": 9000})],
        {"job": "celwall", **SHOP},
    ),
    Case("CelwallOriginErrors", "4% fail", [origin_errors(4), *requests(**{"pass": 50, "allow": 50})]),
    Case("CelwallOriginErrors", "a few fail on a quiet site", [origin_errors(0.5), *requests(allow=1)]),
    Case(
        "CelwallMostRequestsStopped",
        "60% are stopped",
        requests(block=200, captcha=200, handshake=200, allow=400),
        {"job": "celwall", **SHOP},
    ),
    Case("CelwallMostRequestsStopped", "40% are stopped", requests(**{"block": 400, "pass": 300, "allow": 300})),
    Case("CelwallMostRequestsStopped", "a scanner visits a quiet site", requests(block=30, allow=1)),
    *counter_cases("CelwallRuleErrors", "celwall_rule_errors_total", 20, **RULE),
    Case("CelwallRuleErrors", "a few first errors", [series("celwall_rule_errors_total", "_x55 3x5", **RULE)]),
    Case("CelwallRuleErrors", "occasional errors", [each_minute("celwall_rule_errors_total", 0.5, **RULE)]),
    Case("CelwallListDownloadsFailing", "tries fail", download_failures("0x20 1+1x4 5x35"), {**NODE, "list": "tor"}),
    Case("CelwallListDownloadsFailing", "a try works after ten minutes", download_failures("0x20 1+1x9 0x30")),
    *counter_cases("CelwallCaptchaProviderErrors", "celwall_captcha_provider_errors_total", 1, **SHOP, cause="keys"),
    Case(
        "CelwallCaptchaProviderErrors",
        "tokens come from another site",
        [series("celwall_captcha_provider_errors_total", "_x55 1+1x5", **SHOP, cause="hostname")],
    ),
    *counter_cases(
        "CelwallConnectionLimitReached", "celwall_connections_shed_total", 1, limit="connections", how="refused"
    ),
    Case(
        "CelwallConnectionLimitReached",
        "one address is at its own limit",
        [series("celwall_connections_shed_total", "_x55 1+1x5", limit="connections_per_address", how="refused")],
    ),
    Case(
        "CelwallClientStateFull",
        "counters are evicted",
        [each_minute("celwall_table_evictions_total", 9, table="counters")],
        {**NODE, "table": "counters"},
    ),
    Case(
        "CelwallClientStateFull",
        "a short flood",
        [series("celwall_table_evictions_total", "0x55 9+9x4", table="counters")],
    ),
    Case(
        "CelwallClientStateFull",
        "a cache is full",
        [each_minute("celwall_table_evictions_total", 9, table="user_agents")],
    ),
    Case("CelwallEventsDropped", "an event is dropped", [series("celwall_events_dropped_total", BRIEFLY_ONE)], NODE),
    Case("CelwallEventsDropped", "events were dropped earlier", [series("celwall_events_dropped_total", "0x30 9x29")]),
]


def promtool(*arguments):
    result = subprocess.run(["promtool", *arguments], check=False, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def expected_alert(rule, labels):
    """This fails if an annotation names a label that the alert lacks."""
    values = {"route": "", **labels}
    annotations = {
        key: re.sub(
            r"{{ \$labels\.(\w+) }}", lambda found: values[found[1]], re.sub("{{ with .*{{ end }}", WORDS, text)
        )
        for key, text in rule["annotations"].items()
    }
    return {"exp_labels": {**labels, **rule["labels"]}, "exp_annotations": annotations}


@pytest.mark.parametrize("alert", ALERTS)
def test_an_alert_fires_only_when_it_should(alert, tmp_path):
    cases = [case for case in CASES if case.alert == alert]
    assert {case.labels is None for case in cases} == {True, False}, "it needs a case that fires and one that does not"
    tests = [
        {
            "name": case.situation,
            "interval": "1m",
            "input_series": case.series,
            "alert_rule_test": [
                {
                    "eval_time": "60m",
                    "alertname": alert,
                    "exp_alerts": [expected_alert(ALERTS[alert], case.labels)] if case.labels else [],
                }
            ],
        }
        for case in cases
    ]
    (tmp_path / "tests.yaml").write_text(yaml.safe_dump({"rule_files": [str(FOLDER / "alerts.yaml")], "tests": tests}))
    promtool("test", "rules", tmp_path / "tests.yaml")


def test_every_case_is_for_an_alert_that_exists():
    assert {case.alert for case in CASES} <= set(ALERTS)


def test_the_example_configuration_is_valid():
    promtool("check", "config", FOLDER / "prometheus.yaml")


@pytest.mark.parametrize("alert", ALERTS)
def test_an_alert_is_described(alert):
    assert set(ALERTS[alert]["annotations"]) == {"summary", "description"}
    row = f"| `{alert}` | {ALERTS[alert]['labels']['severity']} |"
    assert row in (ROOT / "docs/reference/monitoring.md").read_text()
