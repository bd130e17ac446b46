"""The reports on events and traffic, through Gcore's SDK. Each count is checked against the requests that were sent."""

import datetime
from collections import Counter

import gcore
import pytest
from gcore.types.waap import WaapRequestSummary, WaapTrafficMetrics

START = "2020-01-01T00:00:00Z"
FIREFOX = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"
ATTACKER = "8.8.8.8"


def totals(points):
    """Adds up a series, since a test's requests may fall in two buckets."""
    return sum((Counter({**point.to_dict(), "timestamp": 0}) for point in points), Counter())


@pytest.fixture
def busy(celwall):
    """A node that has had eleven requests on shop.test and one on blog.test, and has stored their events."""
    rules = {
        "Watch": ("request.path in ['/watched', '/trap']", {"monitor": {}}),
        "Trap": ("request.path == '/trap'", {"block": {"status_code": 418}}),
        "Office": ("request.ip == '192.0.2.50'", {"allow": {}}),
        "Check": ("request.path == '/check'", {"captcha": {}}),
    }
    for name, (source, action) in rules.items():
        celwall.waap.domains.advanced_rules.create(1, name=name, source=source, action=action, enabled=True)
    celwall.waap.domains.policies.update("sql-injection", domain_id=1, mode=True)

    statuses = [celwall.status("/trap", ATTACKER, User_Agent="curl/8.5") for _ in range(3)]
    injection = celwall.send("/search?id=1+or+1=1", ATTACKER, User_Agent=FIREFOX)
    statuses += [injection.status, celwall.status("/file", ATTACKER, Host="blog.test", User_Agent="curl/8.5")]
    statuses += [celwall.status("/watched"), celwall.status("/check"), celwall.status("/", "192.0.2.50")]
    statuses += [celwall.status("/logo.png", Reply_Status="404"), celwall.status("/api/a", Reply_Status="503")]
    statuses += [celwall.status("/", Reply_Status="302"), celwall.status("/", X_Requested_With="XMLHttpRequest")]
    assert statuses == [418, 418, 418, 403, 403, 200, 403, 200, 404, 503, 302, 200]

    def has_stored_all():
        traffic = totals(celwall.waap.analytics.get_traffic(resolution="daily", start=START))
        return (traffic["total"], traffic["ajax"]) == (12, 1)

    celwall.wait_for(has_stored_all)
    celwall.injection_id = injection.getheader("X-Request-Id")
    return celwall


def test_traffic(busy):
    analytics = busy.waap.analytics
    traffic = totals(analytics.get_traffic(resolution="minutely", start=START, domains=[1]))
    assert traffic.pop("responseTime") > 0
    assert traffic == {
        "total": 11,
        "uncategorized": 4,
        "monitored": 1,
        "customAllowed": 1,
        "customBlocked": 4,
        "policyBlocked": 1,
        "passedToOrigin": 6,
        "origin2xx": 3,
        "origin3xx": 1,
        "originError4xx": 1,
        "originError5xx": 1,
        "ajax": 1,
        "api": 1,
        "static": 1,
    }
    assert all(
        point.timestamp % 900 == 0 for point in analytics.get_traffic(resolution="daily", bucket_size=900, start=START)
    )
    assert analytics.get_traffic(resolution="hourly", start=START, end="2021-01-01") == []

    def by_decision(**filters):
        return totals(analytics.get_traffic_filtered(resolution="hourly", start=START, **filters))

    assert by_decision() == {"passed": 4, "blocked": 6, "monitored": 1, "allowed": 1}
    assert by_decision(ips=[ATTACKER], domains=[1]) == {"blocked": 4}
    assert by_decision(user_agent_clients=["Firefox"]) == {"blocked": 1}
    assert by_decision(exclude_countries=["us"]) == {"blocked": 1, "monitored": 1, "allowed": 1}

    now = datetime.datetime.now(datetime.UTC)
    span = {"from_": now - datetime.timedelta(hours=3), "to": now + datetime.timedelta(days=9)}
    series = busy.waap.statistics.get_usage_series(**span, granularity="1h", metrics=["total_requests", "total_bytes"])
    requests = [point.value for point in series.total_requests]
    assert (requests[:2], sum(requests)) == ([0, 0], 12)
    assert sum(point.value for point in series.total_bytes) > 6 * 1000


def test_the_two_deprecated_routes_that_the_sdk_has_dropped(busy):
    def get(path, model, **query):
        return busy.client("secret").get(f"/waap/v1/domains/{path}", cast_to=model, options={"params": query})

    assert totals(get("2/traffic", list[WaapTrafficMetrics], resolution="daily", start=START))["customBlocked"] == 1
    page = get("1/requests", object, start=START, ip=ATTACKER, actions="block", status_code=403)
    assert [WaapRequestSummary.model_validate(each).id for each in page["results"]] == [busy.injection_id]


def test_statistics(busy):
    def top(dimension, **options):
        return busy.waap.analytics.get_event_statistics(dimension, start=START, **options)

    addresses = top("ip", order_by="threats.desc")
    assert addresses.total == [[ATTACKER, 5], ["192.0.2.1", 2], ["192.0.2.50", 1]]
    assert [[count for _, count in each] for each in [addresses.blocked, addresses.suppressed, addresses.allowed]] == [
        [5, 1, 0],
        [0, 1, 0],
        [0, 0, 1],
    ]
    assert (addresses.reference[ATTACKER].country, top("country").total[0]) == ("US", ["US", 5])
    assert top("org").total[0] == [addresses.reference[ATTACKER].org, 5]
    assert top("rule", domains=[1]).total[:2] == [["Watch", 4], ["Trap", 3]]
    assert top("useragent", security_rule_names=["Watch"], ips=[ATTACKER]).total == [["curl/8.5", 3]]
    assert top("target").reference["blog.test"].domain_id == 2

    own = busy.waap.domains.statistics.get_events_aggregated(1, start=START, action=["block", "allow"])
    assert (own.count.action, own.blocked.action) == ([["block", 4], ["allow", 1]], [["block", 4]])
    assert own.blocked.rule_name == [["Trap", 3], ["SQL injection", 1]]
    with pytest.raises(gcore.NotFoundError, match="no domain 9"):
        busy.waap.domains.statistics.get_events_aggregated(9, start=START)

    def suggestions(kind, **options):
        return [(each.value, each.count) for each in busy.waap.analytics.get_filters(kind, start=START, **options)]

    assert suggestions("user-agent-clients", limit=1)[0] == ("curl", 4)
    assert suggestions("user-agent-clients", name="FOX", ordering="value") == [("firefox", 1)]
    assert [count for _, count in suggestions("organizations", name="google")] == [5]


def test_request_details(busy):
    details = busy.waap.domains.statistics.get_request_details(busy.injection_id, domain_id=1)
    assert (details.path, details.http_status_code, details.decision) == ("/search", 403, "blocked")
    assert (details.user_agent.client, details.network.country, details.rule_name) == ("firefox", "US", "SQL injection")
    [found] = details.pattern_matched_tags
    assert (found.display_name, found.field, found.field_name) == ("SQL Injection", "query", "id")
    assert "1=1" not in details.to_json()
    with pytest.raises(gcore.NotFoundError):
        busy.waap.domains.statistics.get_request_details(busy.injection_id, domain_id=2)


def test_ip_info(busy):
    info, ip = busy.waap.ip_info, {"ip": ATTACKER}
    about = info.get_ip_info(**ip)
    assert (about.whois.country, about.whois.org_id, about.risk_score) == ("US", "AS15169", "MEDIUM")
    stranger = info.get_ip_info(ip="2001:db8::1")
    assert (stranger.whois.country, stranger.whois.owner_type, stranger.risk_score) == (
        None,
        "RESERVED",
        "NOT_ENOUGH_DATA",
    )

    assert info.metrics.list(**ip, domain_id=1).blocked_requests == 4
    counts = info.get_account_counts(**ip)
    assert (counts.total_requests, counts.domains, counts.paths, counts.user_agents) == (5, 2, 3, 2)
    assert info.get_account_counts(ip="192.0.2.200").total_requests == 0

    blocked = info.get_blocked_requests(**ip, domain_id=1)
    assert [(each.rule_name, each.count) for each in blocked] == [("Trap", 3), ("SQL injection", 1)]
    assert [(each.url, each.count) for each in info.get_top_urls(**ip, domain_id=1)] == [("/trap", 3), ("/search", 1)]
    assert [each.count for each in info.get_top_user_agents(**ip, domain_id=1)] == [3, 1]
    agent = info.get_account_top_user_agents(**ip)[0]
    assert (agent.user_agent, agent.requests, agent.domains) == ("curl/8.5", 4, 2)
    attack = info.get_top_attacks(**ip)[0]
    assert (attack.attack_type, attack.blocked, attack.paths, attack.domains) == ("Trap", 3, ["/trap"], ["shop.test"])
    domain, path = info.get_top_domains(**ip)[0], info.get_top_paths(**ip)[0]
    assert (domain.domain, domain.requests, domain.attack_types) == ("shop.test", 4, ["SQL injection", "Trap"])
    assert (path.path, path.blocked, path.date) == ("/trap", 3, domain.date)
    for series in [info.get_attack_time_series(**ip), info.get_account_attack_time_series(**ip, days=1)]:
        assert {each.attack_type: sum(point.count for point in each.values) for each in series}["Trap"] == 3

    penalise = {"block": {"action_duration": "1h"}}
    busy.waap.domains.advanced_rules.create(1, name="Ban", source="true", action=penalise, enabled=True)
    busy.status("/", ATTACKER)
    about = info.get_ip_info(**ip)
    assert (about.risk_score, "penalty" in about.tags) == ("HIGH", True)


def test_a_flood_and_its_sources(celwall):
    statistics = celwall.waap.domains.statistics
    celwall.waap.domains.settings.update(1, ddos={"burst_threshold": 30, "global_threshold": 250})
    celwall.wait_for(lambda: 403 in [celwall.status("/warm-up", f"10.0.0.{at}") for at in range(40)])
    assert [celwall.status("/target", ATTACKER, User_Agent="flood/1") for _ in range(50)] == [403] * 50

    [attack] = statistics.get_ddos_attacks(1, start_time=START, ordering="-start_time")
    assert (attack.start_time.year >= 2026, attack.end_time) == (True, None)
    assert (statistics.get_ddos_attacks(1, end_time=START).count, statistics.get_ddos_attacks(2).count) == (0, 0)

    def top(group_by):
        found = statistics.get_ddos_info(1, group_by=group_by, start=START, limit=1).results
        return [(each.type, each.identity, each.count) for each in found]

    celwall.wait_for(lambda: top("IP") == [("IP", ATTACKER, 50)])
    assert top("URL") + top("User-Agent") == [("URL", "/target", 50), ("User-Agent", "flood/1", 50)]
    assert sum(point.count for point in celwall.waap.ip_info.get_ddos_attack_series(ip=ATTACKER).time_series) == 50
    celwall.wait_for(
        lambda: totals(celwall.waap.analytics.get_traffic(resolution="daily", start=START))["ddosBlocked"] > 50
    )
