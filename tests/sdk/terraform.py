"""A model of the WAAP resources of Gcore's Terraform provider: what they send, demand and keep as state.

The provider has two generations. Version 0 (`gcore/resource_gcore_waap_*.go`) cannot tell an unset attribute from
its type's zero value, and its client sends an unset object as null. The generated one (`internal/services/waap_*`)
has real nulls, and leaves out what is unset.

A configuration is written here in the API's shape, so `allow = true` is `{"allow": {}}`. In a schema, a type is an
attribute, a dict is a block, and a list holds the schema of its items.
"""

import http.client
import json
from dataclasses import dataclass
from datetime import datetime
from typing import ClassVar
from urllib.parse import urlencode, urlsplit


@dataclass
class Default:
    """An attribute that takes this value when the configuration leaves it out. A response gets no such help."""

    schema: object
    value: object


@dataclass
class Computed:
    """An attribute that keeps its value in the state when the configuration leaves it out."""

    schema: object


@dataclass
class SetOf:
    item: type


class Api:
    def __init__(self, url):
        self.address = urlsplit(url).netloc

    def call(self, method, path, status, body=None, *, may_be_gone=False):
        """Returns the decoded response, or None for a 404 that the caller can live with."""
        headers = {"Authorization": "APIKey secret"} | ({} if body is None else {"Content-Type": "application/json"})
        connection = http.client.HTTPConnection(self.address, timeout=30)
        connection.request(method, f"/waap{path}", None if body is None else json.dumps(body), headers)
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        gone = may_be_gone and response.status == 404
        assert gone or response.status == status, f"{method} {path} {json.dumps(body)}: {response.status} {text}"
        if response.status == 204:
            return None
        # The client decodes nothing else, and the provider then follows a nil pointer.
        assert "json" in response.headers["Content-Type"]
        decoded = json.loads(text)
        return None if gone else decoded

    def get(self, path, **query):
        return self.call("GET", f"{path}?{urlencode(query)}" if query else path, 200)

    def find(self, path):
        return self.call("GET", path, 200, may_be_gone=True)


class Resource:
    """One resource in a state file. Subclasses give `schema`, `create`, `read` and `update`."""

    has_nulls = False

    def __init__(self, api):
        self.api, self.id, self.state = api, None, None

    def conform(self, schema, value, prior=None, *, planning=False):
        """Gives a configuration or a response the schema's shape, and checks its types as Go's decoder would."""
        match schema:
            case Default(inner, default):
                return self.conform(inner, default if planning and value is None else value, prior, planning=planning)
            case Computed(inner):
                return self.conform(inner, prior if value is None else value, prior, planning=planning)
            case _ if value is None and (self.has_nulls or isinstance(schema, dict)):
                return None
            case SetOf(item):
                return sorted(set(self.conform([item], value)))
            case [item]:
                assert isinstance(value, list | None), f"{value!r} is not a list"
                return [self.conform(item, each, planning=planning) for each in value or []]
            case dict():
                return {
                    name: self.conform(inner, value.get(name), (prior or {}).get(name), planning=planning)
                    for name, inner in schema.items()
                }
        assert value is None or type(value) is schema, f"{value!r} is not a {schema.__name__}"
        return schema() if value is None else value

    def refresh(self):
        found = None if self.id is None else self.read()
        if found is None:
            self.id = self.state = None
        else:
            self.state = self.conform(self.schema, found)

    def planned(self, config):
        return self.conform(self.schema, config, self.state, planning=True)

    def plan(self, config):
        """Maps each attribute that would change to its old and new values."""
        self.refresh()
        old = self.state or {}
        return {name: (old.get(name), new) for name, new in self.planned(config).items() if old.get(name) != new}

    def apply(self, config):
        changes = self.plan(config)
        prior, self.state = self.state, self.planned(config)
        if self.id is None:
            self.id = self.create(self.state)
        elif changes:
            self.update(self.state, prior)
        if changes and not self.has_nulls:
            self.refresh()

    def adopt(self, id, **known):
        """`terraform import`."""
        self.id, self.state = id, known
        self.refresh()
        assert self.state is not None

    def destroy(self):
        self.refresh()
        if self.id is not None:
            self.delete()
        self.id = self.state = None

    def delete(self):
        """Domains and policies are only forgotten."""


def negatable(**fields):
    return fields | {"negation": Default(bool, False)}


def conditions(texts):
    """The conditions of both generations, which differ in whether `texts` is a set or a list."""
    match_type = Default(str, "Contains")
    rate = {"path_pattern": str, "requests": int, "time": int, "user_defined_tag": str}
    return ADDRESSES | {
        "url": negatable(url=str, match_type=match_type),
        "user_agent": negatable(user_agent=str, match_type=match_type),
        "header": negatable(header=str, value=str, match_type=match_type),
        "header_exists": negatable(header=str),
        "http_method": negatable(http_method=str),
        "file_extension": negatable(file_extension=texts),
        "content_type": negatable(content_type=texts),
        "country": negatable(country_code=texts),
        "organization": negatable(organization=str),
        "request_rate": rate | {"ips": texts, "http_methods": texts},
        "owner_types": negatable(owner_types=texts),
        "tags": negatable(tags=texts),
        "session_request_count": negatable(request_count=int),
        "user_defined_tags": negatable(tags=texts),
    }


ADDRESSES = {"ip": negatable(ip_address=str), "ip_range": negatable(lower_bound=str, upper_bound=str)}
V0_CONDITIONS = conditions(SetOf(str)) | {
    "response_header": negatable(header=str, value=str, match_type=Default(str, "Contains")),
    "response_header_exists": negatable(header=str),
}
GENERATED_CONDITIONS = conditions([str]) | {
    "asn": negatable(asns=SetOf(int)),
    "ja3": negatable(ja3_fingerprints=[str]),
    "ja4": negatable(ja4_fingerprints=[str]),
}
FIREWALL_ACTIONS = {"allow": {}, "block": {"status_code": Default(int, 403), "action_duration": str}}
ACTIONS = FIREWALL_ACTIONS | {"captcha": {}, "handshake": {}, "monitor": {}, "tag": {"tags": SetOf(str)}}
RULE = {"domain_id": int, "name": str, "description": Default(str, ""), "enabled": bool}
ADVANCED_RULE = RULE | {"action": ACTIONS, "source": str, "phase": Default(str, "access")}
FIREWALL_RULE = RULE | {"action": FIREWALL_ACTIONS, "conditions": [ADDRESSES]}


def without(fields, name):
    return {key: value for key, value in fields.items() if key != name}


def with_null_for_empty(value, names):
    if isinstance(value, list):
        return [with_null_for_empty(each, names) for each in value]
    if isinstance(value, dict):
        return {
            name: None if name in names and each == "" else with_null_for_empty(each, names)
            for name, each in value.items()
        }
    return value


class Rule(Resource):
    def path(self, version="v1"):
        rules = f"/{version}/domains/{self.state['domain_id']}/{self.kind}-rules"
        return rules if self.id is None else f"{rules}/{self.id}"

    def read(self):
        found = self.api.find(self.path())
        return found and found | {"domain_id": self.state["domain_id"]}

    def delete(self):
        self.api.call("DELETE", self.path(), 204)


class V0Rule(Rule):
    # An update sends null for each of these that has not changed.
    sent_if_changed = ("action", "conditions")

    def body(self, planned):
        return with_null_for_empty(without(planned, "domain_id"), {"action_duration", "user_defined_tag"})

    def create(self, planned):
        body = self.body(planned) | {"description": planned["description"] or None}
        return self.conform(int, self.api.call("POST", self.path(), 201, body)["id"])

    def update(self, planned, prior):
        same = {name: None for name in self.sent_if_changed if name in planned and planned[name] == prior[name]}
        self.api.call("PATCH", self.path(), 204, self.body(planned) | same)


class AdvancedRule(V0Rule):
    kind, schema = "advanced", ADVANCED_RULE


class CustomRule(V0Rule):
    """The state has one list for each kind of condition, so order counts only within a kind."""

    kind, schema = "custom", RULE | {"action": ACTIONS, "conditions": [V0_CONDITIONS]}

    def by_kind(self, rule):
        grouped = [{kind: each[kind]} for kind in V0_CONDITIONS for each in rule["conditions"] if each.get(kind)]
        return rule | {"conditions": grouped}

    def planned(self, config):
        return super().planned(self.by_kind(config))

    def read(self):
        found = super().read()
        return found and self.by_kind(found)


class FirewallRule(V0Rule):
    kind, schema, sent_if_changed = "firewall", FIREWALL_RULE, ()

    def body(self, planned):
        [condition] = planned["conditions"]
        sent = {
            kind: fields and (fields if fields["negation"] else without(fields, "negation"))
            for kind, fields in condition.items()
        }
        return super().body(planned) | {"conditions": [sent]}


class EarlyFirewallRule(FirewallRule):
    """The resource before `status_code` had a default. A `block` with one attribute sends the other's zero value."""

    schema = FIREWALL_RULE | {"action": {"allow": {}, "block": {"status_code": int, "action_duration": str}}}

    def body(self, planned):
        block = planned["action"]["block"]
        if block and not any(block.values()):
            block = dict.fromkeys(block)
        return super().body(planned) | {"action": planned["action"] | {"block": block}}


DDOS = {"global_threshold": Computed(int), "burst_threshold": Computed(int)}
SETTINGS = {"ddos": Computed(DDOS), "api": Computed({"api_urls": SetOf(str), "is_api": Default(bool, False)})}
DOMAIN = {"name": str, "status": Computed(str), "settings": Computed(SETTINGS)}
CLIENT = {"id": int, "features": [str], "quotas": {}, "service": {"enabled": bool}}


class Domain(Resource):
    schema = DOMAIN

    def create(self, planned):
        listed = self.api.get("/v1/domains", name=planned["name"])["results"]
        [domain] = [checked_domain(each) for each in listed if each["name"].lower() == planned["name"].lower()]
        self.id = domain["id"]
        self.update(planned, {"status": "", "settings": None})
        return self.id

    def update(self, planned, prior):
        if planned["status"] != prior["status"]:
            self.api.call("PATCH", f"/v1/domains/{self.id}", 204, {"status": planned["status"]})
        if planned["settings"] != prior["settings"]:
            # This includes whatever was computed from an earlier read, and 0 for a threshold that is not yet known.
            body = {name: part for name, part in planned["settings"].items() if part is not None}
            self.api.call("PATCH", f"/v1/domains/{self.id}/settings", 204, body)

    def read(self):
        domain = self.api.find(f"/v1/domains/{self.id}")
        if domain is None:
            return None
        found, settings = self.api.get(f"/v1/domains/{self.id}/settings"), {}
        if any(found["ddos"].get(name) is not None for name in ["global_threshold", "burst_threshold"]):
            settings["ddos"] = found["ddos"]
        if found["api"].get("api_urls") is not None:
            assert found["api"].get("is_api") is not None, "the provider would follow a nil pointer"
            settings["api"] = found["api"]
        client = self.conform(CLIENT, self.api.get("/v1/clients/me"))
        if "api-discovery" in client["features"]:
            self.api.get(f"/v1/domains/{self.id}/api-discovery/settings")
        return self.state | {"status": checked_domain(domain)["status"], "settings": settings or self.state["settings"]}


def checked_domain(domain):
    assert datetime.fromisoformat(domain["created_at"]).tzinfo
    assert isinstance(domain["custom_page_set"], int | None)
    return domain


def policies(api, domain_id):
    # The provider follows `rules` without checking that it is there.
    return [policy for rule_set in api.get(f"/v1/domains/{domain_id}/rule-sets") for policy in rule_set["rules"]]


class Policy(Resource):
    schema: ClassVar = {"domain_id": int, "policies": dict}

    def modes(self, domain_id):
        return {each["id"]: self.conform(bool, each["mode"]) for each in policies(self.api, domain_id)}

    def planned(self, config):
        assert config["policies"].keys() <= self.modes(config["domain_id"]).keys()
        return super().planned(config)

    def create(self, planned):
        self.update(planned, None)
        return planned["domain_id"]

    def update(self, planned, _prior):
        modes = self.modes(planned["domain_id"])
        for id, mode in planned["policies"].items():
            if modes[id] != mode:
                self.api.call("PATCH", f"/v1/domains/{planned['domain_id']}/policies/{id}/toggle", 200)

    def read(self):
        modes = self.modes(self.id)
        return self.state | {"policies": {id: modes[id] for id in self.state["policies"]}}


PAGES = {
    "block": ["logo", "header", "title", "text"],
    "block_csrf": ["logo", "header", "title", "text"],
    "captcha": ["logo", "header", "title", "text", "error"],
    "cookie_disabled": ["header", "text"],
    "handshake": ["logo", "header", "title"],
    "javascript_disabled": ["header", "text"],
}


class CustomPageSet(Resource):
    """Every request has every page: null for one that is not configured, and "" for each text that is not."""

    schema = {"name": str, "domains": SetOf(int)} | {
        page: dict.fromkeys(texts, str) | {"enabled": bool} for page, texts in PAGES.items()
    }

    def create(self, planned):
        body = planned | {"domains": planned["domains"] or None}
        return self.conform(int, self.api.call("POST", "/v1/custom-page-sets", 201, body)["id"])

    def read(self):
        return self.api.find(f"/v1/custom-page-sets/{self.id}")

    def update(self, planned, _prior):
        self.api.call("PATCH", f"/v1/custom-page-sets/{self.id}", 204, planned)

    def delete(self):
        self.api.call("DELETE", f"/v1/custom-page-sets/{self.id}", 204)


def policy_id(api, domain_id, group, name):
    """The data source `gcore_waap_domain_policy`."""
    wanted = (group.lower(), name.lower())
    [id] = [each["id"] for each in policies(api, domain_id) if (each["group"].lower(), each["name"].lower()) == wanted]
    return id


def tag_id(api, name):
    """The data source `gcore_waap_tag`."""
    listed = api.get("/v1/tags", readable_name=name, show_all=1)["results"]
    [id] = [each["name"] for each in listed if each["readable_name"].lower() == name.lower()]
    return id


def generated_body(planned, prior=None):
    """Leaves out what is unset, but sends null for what has just become unset. A list is always sent as new."""
    if isinstance(planned, list):
        return [generated_body(each) for each in planned]
    if not isinstance(planned, dict):
        return planned
    prior = prior or {}
    return {
        name: generated_body(value, prior.get(name))
        for name, value in planned.items()
        if value is not None or prior.get(name) is not None
    }


class GeneratedRule(Rule):
    has_nulls = True
    sends_the_action_as_new = True

    def create(self, planned):
        body = generated_body(without(planned, "domain_id"))
        return self.conform(int, self.api.call("POST", self.path(), 201, body)["id"])

    def read(self):
        found = super().read()
        return found and found | {"description": found.get("description") or ""}

    def update(self, planned, prior):
        prior = without(prior, "action") if self.sends_the_action_as_new else prior
        changed = self.api.call("PATCH", self.path("v2"), 200, generated_body(without(planned, "domain_id"), prior))
        assert changed["id"] == self.id


class GeneratedAdvancedRule(GeneratedRule):
    kind, schema = "advanced", ADVANCED_RULE


class GeneratedCustomRule(GeneratedRule):
    kind, schema = "custom", RULE | {"action": ACTIONS, "conditions": [GENERATED_CONDITIONS]}


class GeneratedFirewallRule(GeneratedRule):
    kind, schema, sends_the_action_as_new = "firewall", FIREWALL_RULE, False


class GeneratedDomain(Resource):
    has_nulls = True
    schema: ClassVar = {"domain_id": int, "status": str}

    def create(self, planned):
        self.id = planned["domain_id"]
        self.update(planned, None)
        return self.id

    def update(self, planned, _prior):
        self.api.call("PATCH", f"/v2/domains/{self.id}", 200, {"status": planned["status"]})
        checked_domain(self.api.get(f"/v2/domains/{self.id}"))

    def read(self):
        found = self.api.find(f"/v2/domains/{self.id}")
        return found and checked_domain(found) | {"domain_id": self.id}


class GeneratedPolicy(Resource):
    has_nulls = True
    schema: ClassVar = {"domain_id": int, "policy_id": str, "mode": bool}

    def path(self):
        return f"/v2/domains/{self.state['domain_id']}/policies/{self.state['policy_id']}"

    def create(self, planned):
        self.update(planned, None)
        return planned["policy_id"]

    def update(self, planned, _prior):
        self.api.call("PATCH", self.path(), 200, {"mode": planned["mode"]})

    def read(self):
        found = self.api.find(self.path())
        return found and self.state | {"mode": found.get("mode")}
