"""The calls that Gcore's Terraform provider makes, replayed. After each apply, a second plan must show no change."""

import http.client
from concurrent.futures import ThreadPoolExecutor

import pytest
import terraform

CUSTOM_RULES = [terraform.CustomRule, terraform.GeneratedCustomRule]
ADVANCED_RULES = [terraform.AdvancedRule, terraform.GeneratedAdvancedRule]
FIREWALL_RULES = [terraform.FirewallRule, terraform.GeneratedFirewallRule]
RULES = ADVANCED_RULES + CUSTOM_RULES + FIREWALL_RULES

ACTIONS = [
    {"allow": {}},
    {"block": {}},
    {"block": {"status_code": 429}},
    {"block": {"status_code": 418, "action_duration": "12h"}},
    {"block": {"action_duration": "60"}},
    {"captcha": {}},
    {"handshake": {}},
    {"monitor": {}},
    {"tag": {"tags": ["Second tag", "first"]}},
]
RATE = {"path_pattern": "^/login", "requests": 20, "time": 60}
# For each kind, the least that it needs, and then something else with every attribute.
CONDITIONS = {
    "ip": [{"ip_address": "192.0.2.1"}, {"ip_address": "2001:db8::1"}],
    "ip_range": [
        {"lower_bound": "192.0.2.1", "upper_bound": "192.0.2.9"},
        {"lower_bound": "2001:db8::1", "upper_bound": "2001:db8::ff"},
    ],
    "url": [{"url": "/a"}, {"url": r"^/a/\d+$", "match_type": "Regex"}],
    "user_agent": [{"user_agent": "bot"}, {"user_agent": "Bot/1.0 (<b>)", "match_type": "Exact"}],
    "header": [{"header": "x-a", "value": "b"}, {"header": "X-A", "value": "B", "match_type": "Exact"}],
    "header_exists": [{"header": "x-a"}, {"header": "X-A"}],
    "response_header": [{"header": "x-a", "value": "b"}, {"header": "X-A", "value": "B", "match_type": "Exact"}],
    "response_header_exists": [{"header": "x-a"}, {"header": "X-A"}],
    "http_method": [{"http_method": "POST"}, {"http_method": "DELETE"}],
    "file_extension": [{"file_extension": ["php"]}, {"file_extension": ["php", "asp"]}],
    "content_type": [{"content_type": ["text/xml"]}, {"content_type": ["text/xml", "application/JSON"]}],
    "country": [{"country_code": ["NO"]}, {"country_code": ["US", "br"]}],
    "organization": [{"organization": "Example"}, {"organization": "Example, Inc."}],
    "request_rate": [
        RATE,
        RATE | {"ips": ["2001:db8::1", "192.0.2.1"], "http_methods": ["POST", "GET"], "user_defined_tag": "Mine"},
    ],
    "owner_types": [{"owner_types": ["ISP"]}, {"owner_types": ["ISP", "HOSTING_SERVICES"]}],
    "tags": [{"tags": ["penalty"]}, {"tags": ["xss", "penalty"]}],
    "session_request_count": [{"request_count": 1}, {"request_count": 500}],
    "user_defined_tags": [{"tags": ["mine"]}, {"tags": ["Second tag", "first"]}],
    "asn": [{"asns": [64496]}, {"asns": [64511, 64496]}],
    "ja3": [{"ja3_fingerprints": ["a" * 32]}, {"ja3_fingerprints": ["b" * 32, "a" * 32]}],
    "ja4": [{"ja4_fingerprints": [f"t13d1516h2_{digit * 12}_{digit * 12}" for digit in each]} for each in ["a", "ba"]],
}
TEXTS = {
    "logo": "data:image/png;base64,"
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==",
    "header": "Not this way",
    "title": "The shop's <gate>",
    "text": "Write to us & we will look into it.",
    "error": "That was not right.",
}


@pytest.fixture
def api(celwall):
    return terraform.Api(celwall.admin)


def converge(resource, config):
    assert resource.plan(config) != {}
    resource.apply(config)
    assert resource.plan(config) == {}
    return resource


def rule(resource, ip="192.0.2.1", **attributes):
    """The least that blocks one address."""
    if resource.kind == "advanced":
        matching = {"source": f"request.ip == '{ip}'"}
    else:
        matching = {"conditions": [{"ip": {"ip_address": ip}}]}
    return {"domain_id": 1, "name": "Managed", "enabled": True, "action": {"block": {}}} | matching | attributes


def page(celwall):
    connection = http.client.HTTPConnection(celwall.proxy, timeout=30)
    connection.request("GET", "/", headers={"Host": "shop.test", "X-Forwarded-For": "192.0.2.1", "Accept": "text/html"})
    return connection.getresponse().read().decode()


@pytest.mark.parametrize("resource", RULES)
def test_the_life_of_a_rule(celwall, api, resource):
    def statuses():
        return celwall.status("/"), celwall.status("/", "192.0.2.2")

    managed = converge(resource(api), rule(resource))
    assert statuses() == (403, 200)
    full = rule(resource, "192.0.2.2", name="Renamed", description="About", action={"block": {"status_code": 418}})
    converge(managed, full)
    assert statuses() == (200, 418)
    converge(managed, full | {"enabled": False})
    assert statuses() == (200, 200)
    converge(managed, rule(resource))
    assert statuses() == (403, 200)
    managed.destroy()
    assert statuses() == (200, 200)


@pytest.mark.parametrize("resource", RULES)
def test_each_action_is_created_and_replaces_each_other(api, resource):
    actions = [each for each in ACTIONS if each.keys() <= resource.schema["action"].keys()]
    for first in actions:
        for second in actions:
            managed = converge(resource(api), rule(resource, action=first))
            if second != first:
                converge(managed, rule(resource, action=second))
            managed.destroy()


@pytest.mark.parametrize("resource", CUSTOM_RULES + FIREWALL_RULES)
def test_each_condition_gains_and_loses_its_optional_attributes(api, resource):
    [kinds] = resource.schema["conditions"]
    for kind, schema in kinds.items():
        least, most = CONDITIONS[kind]
        most = most | ({"negation": True} if "negation" in schema else {})
        for first, second in [(least, most), (most, least)]:
            managed = converge(resource(api), rule(resource, conditions=[{kind: first}]))
            converge(managed, rule(resource, conditions=[{kind: second}])).destroy()


@pytest.mark.parametrize("resource", CUSTOM_RULES)
def test_conditions_keep_their_order(celwall, api, resource):
    urls = [{"url": {"url": url}} for url in ["/c", "/a", "/b"]]
    others = [{"ip": {"ip_address": "192.0.2.1"}}, {"http_method": {"http_method": "GET"}}]
    managed = converge(resource(api), rule(resource, conditions=urls + others))
    assert (celwall.status("/a/b/c"), celwall.status("/a/b")) == (403, 200)
    converge(managed, rule(resource, conditions=others + urls[::-1]))
    converge(managed, rule(resource, conditions=urls[1:]))
    assert celwall.status("/a/b") == 403


@pytest.mark.parametrize("resource", CUSTOM_RULES)
def test_a_rate_without_addresses_or_methods_counts_every_request(celwall, api, resource):
    converge(resource(api), rule(resource, conditions=[{"request_rate": RATE | {"time": 3600}}]))
    statuses = [celwall.status("/login") for _ in range(22)]
    assert (statuses[0], statuses[-1]) == (200, 403)


@pytest.mark.parametrize("resource", ADVANCED_RULES)
def test_a_phase_is_set_and_unset_and_a_heredoc_keeps_its_whitespace(api, resource):
    source = "  request.path == '/a'\n  or request.path == \"/b\"\n"
    managed = converge(resource(api), rule(resource, source=source, phase="header_filter"))
    converge(managed, rule(resource, source=source, phase="body_filter", action={"monitor": {}}))
    converge(managed, rule(resource, source=source))


@pytest.mark.parametrize("resource", RULES)
def test_a_rule_is_imported(api, resource):
    config = rule(resource, description="About", action={"block": {"status_code": 429, "action_duration": "5m"}})
    imported = resource(api)
    imported.adopt(converge(resource(api), config).id, domain_id=1)
    assert imported.plan(config) == {}


@pytest.mark.parametrize("resource", RULES)
def test_a_rule_that_is_changed_or_deleted_elsewhere_is_restored(celwall, api, resource):
    managed = converge(resource(api), rule(resource))
    api.call("PATCH", f"{managed.path()}/disable", 204)
    assert managed.plan(rule(resource)) == {"enabled": (False, True)}
    first = converge(managed, rule(resource)).id
    api.call("DELETE", managed.path(), 204)
    assert converge(managed, rule(resource)).id != first
    assert celwall.status("/") == 403


def test_ten_resources_are_applied_at_once(celwall, api):
    clients = [f"192.0.2.{number}" for number in range(1, 11)]
    with ThreadPoolExecutor(len(clients)) as pool:
        managed = list(pool.map(lambda resource, ip: converge(resource(api), rule(resource, ip)), RULES * 2, clients))
        assert {celwall.status("/", ip) for ip in clients} == {403}
        list(pool.map(terraform.Resource.destroy, managed))
    assert {celwall.status("/", ip) for ip in clients} == {200}


def test_an_early_firewall_rule_sends_an_empty_duration(celwall, api):
    resource = terraform.EarlyFirewallRule
    managed = converge(resource(api), rule(resource, action={"block": {"status_code": 429}}))
    assert celwall.status("/") == 429
    converge(managed, rule(resource, action={"block": {"status_code": 418, "action_duration": "5m"}}))
    converge(managed, rule(resource, action={"block": {"status_code": 418}}))


@pytest.mark.parametrize("block", [{}, {"action_duration": "5m"}])
def test_an_early_firewall_rule_without_a_status_blocks_with_403(celwall, api, block):
    # Its schema has no default, so only a configuration that states the status can match what is read.
    resource = terraform.EarlyFirewallRule
    managed = resource(api)
    managed.apply(rule(resource, action={"block": block}))
    assert celwall.status("/") == 403
    assert managed.plan(rule(resource, action={"block": block | {"status_code": 403}})) == {}


def test_a_domain_is_found_by_its_name_and_outlives_destroy(celwall, api):
    converge(terraform.AdvancedRule(api), rule(terraform.AdvancedRule))
    domain = converge(terraform.Domain(api), {"name": "Shop.test"})
    assert (domain.id, domain.state["status"], celwall.status("/")) == (1, "active", 403)
    converge(domain, {"name": "Shop.test", "status": "monitor"})
    assert domain.plan({"name": "Shop.test"}) == {}
    domain.destroy()
    assert celwall.status("/") == 200
    converge(domain, {"name": "Shop.test", "status": "active"})
    assert celwall.status("/") == 403


def with_settings(**settings):
    return {"name": "shop.test", "settings": settings}


@pytest.mark.parametrize(
    "settings",
    [
        {"ddos": {"global_threshold": 2000}},
        {"ddos": {"burst_threshold": 500}},
        {"api": {"is_api": True}},
        {"api": {"api_urls": ["https://shop.test/v2", "/api/v1/", "api/v3/.*"]}},
    ],
    ids=lambda settings: next(name for part in settings.values() for name in part),
)
def test_a_domain_with_one_setting_is_given_them_all(celwall, api, settings):
    domain = converge(terraform.Domain(api), with_settings(**settings))
    ddos, urls = {"global_threshold": 250, "burst_threshold": 30}, {"api_urls": ["/b", "/a"], "is_api": False}
    converge(domain, with_settings(ddos=ddos, api=urls) | {"status": "active"})
    assert celwall.status("/") == 200


def test_settings_that_leave_the_configuration(api):
    ddos = {"global_threshold": 50000, "burst_threshold": 10000}
    domain = converge(terraform.Domain(api), with_settings(ddos=ddos, api={"api_urls": ["/a"], "is_api": True}))
    # Within `api`, an attribute goes back to its default. Everything else is computed, and stays.
    converge(domain, with_settings(ddos={"burst_threshold": 100}, api={"api_urls": ["/a"]}))
    converge(domain, with_settings(api={"is_api": True}))
    assert domain.plan({"name": "shop.test"}) == {}
    assert domain.state["settings"] == {
        "ddos": {"global_threshold": 50000, "burst_threshold": 100},
        "api": {"api_urls": [], "is_api": True},
    }


def test_settings_that_are_changed_elsewhere_are_restored(api):
    config = with_settings(ddos={"global_threshold": 2000}, api={"is_api": True})
    domain = converge(terraform.Domain(api), config)
    for change in [{"ddos": {"global_threshold": 3000}}, {"api": {"is_api": False}}, {"api": {"api_urls": ["/a"]}}]:
        api.call("PATCH", "/v1/domains/1/settings", 204, change)
        converge(domain, config)


@pytest.mark.parametrize("resource", [terraform.Domain, terraform.GeneratedDomain, *RULES])
def test_what_belonged_to_a_removed_domain_leaves_the_state(api, resource):
    managed = resource(api)
    managed.id, managed.state = 99, {"domain_id": 99}
    managed.refresh()
    assert managed.state is None


def test_the_generated_domain(celwall, api):
    converge(terraform.AdvancedRule(api), rule(terraform.AdvancedRule))
    domain, imported = terraform.GeneratedDomain(api), terraform.GeneratedDomain(api)
    for status, answer in [("monitor", 200), ("active", 403)]:
        converge(domain, {"domain_id": 1, "status": status})
        assert celwall.status("/") == answer
    imported.adopt(1)
    assert imported.plan({"domain_id": 1, "status": "active"}) == {}


def test_policies_are_toggled_and_outlive_destroy(celwall, api):
    def statuses():
        return celwall.status("/?id=1+or+1=1"), celwall.status("/?q=%3Cscript%3Ealert(1)%3C/script%3E")

    sql, xss = (terraform.policy_id(api, 1, "WAF", name) for name in ["SQL injection", "Cross-site scripting (XSS)"])
    managed = converge(terraform.Policy(api), {"domain_id": 1, "policies": {sql: True, xss: False}})
    assert statuses() == (403, 200)
    converge(managed, {"domain_id": 1, "policies": {sql: False, xss: True}})
    assert statuses() == (200, 403)
    api.call("PATCH", f"/v1/domains/1/policies/{sql}/toggle", 200)
    converge(managed, {"domain_id": 1, "policies": {sql: False}}).destroy()
    assert statuses() == (200, 403)


def test_every_policy_is_turned_on_and_off(api):
    managed, ids = terraform.Policy(api), [each["id"] for each in terraform.policies(api, 1)]
    for mode in [True, False]:
        converge(managed, {"domain_id": 1, "policies": dict.fromkeys(ids, mode)})


def test_the_generated_policy(celwall, api):
    key = {"domain_id": 1, "policy_id": terraform.policy_id(api, 1, "WAF", "SQL injection")}
    managed, imported = terraform.GeneratedPolicy(api), terraform.GeneratedPolicy(api)
    for mode, status in [(True, 403), (False, 200)]:
        converge(managed, key | {"mode": mode})
        assert celwall.status("/?id=1+or+1=1") == status
    imported.adopt(key["policy_id"], **key)
    assert imported.plan(key | {"mode": False}) == {}


def test_a_tag_is_looked_up_by_its_readable_name(api):
    assert terraform.tag_id(api, "cross-site scripting") == "xss"


def full_page_set():
    pages = {name: {text: TEXTS[text] for text in texts} | {"enabled": True} for name, texts in terraform.PAGES.items()}
    return {"name": "shop-pages", "domains": [2, 1]} | pages


def test_the_life_of_a_page_set(celwall, api):
    def in_use():
        return TEXTS["header"] in page(celwall), api.get("/v1/domains/1")["custom_page_set"]

    converge(terraform.AdvancedRule(api), rule(terraform.AdvancedRule))
    managed = converge(terraform.CustomPageSet(api), {"name": "Empty"})
    assert in_use() == (False, None)
    converge(managed, full_page_set())
    assert in_use() == (True, managed.id)
    converge(managed, full_page_set() | {"block": {"header": TEXTS["header"], "enabled": False}})
    assert in_use() == (False, managed.id)
    converge(managed, full_page_set() | {"domains": [2]})
    assert in_use() == (False, None)
    converge(managed, full_page_set()).destroy()
    assert in_use() == (False, None)


def test_a_page_set_loses_its_texts_and_then_its_pages_and_domains(api):
    managed = converge(terraform.CustomPageSet(api), full_page_set())
    bare = {"name": "Bare", "domains": [1]} | {name: {"enabled": True} for name in terraform.PAGES}
    converge(managed, bare)
    converge(managed, {"name": "Bare"})
    converge(terraform.CustomPageSet(api), bare | {"name": "Bare from the start"})


def test_a_page_set_is_imported_and_is_restored_after_a_deletion(api):
    managed, imported = converge(terraform.CustomPageSet(api), full_page_set()), terraform.CustomPageSet(api)
    imported.adopt(managed.id)
    assert imported.plan(full_page_set()) == {}
    imported.destroy()
    converge(managed, full_page_set())
