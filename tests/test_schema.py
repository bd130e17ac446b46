"""Checks the JSON Schema against the configuration's readers, and against every example."""

import json
import re
import subprocess
from pathlib import Path

import jsonschema
import pytest
import yaml

ROOT = Path(__file__).parents[1]
BINARY = ROOT / "target/debug/celwall"
SCHEMA = json.loads(subprocess.check_output([BINARY, "schema"]))
UNKNOWN_KEY = "qqqqqqqqqqqqqqqq"


def test_the_committed_schema_is_current():
    assert json.loads((ROOT / "config/schema.json").read_text()) == SCHEMA, "run `celwall schema > config/schema.json`"


def test_every_example_is_valid():
    pages = [path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]]
    paths = [*ROOT.glob("config/*.yaml"), *ROOT.glob("config/presets/*.yaml")]
    files = [path.read_text() for path in paths if path.name != "compose.yaml"]
    examples = files + [block for page in pages for block in re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)]
    assert len(examples) > 20
    for example in examples:
        jsonschema.validate(yaml.safe_load(example), SCHEMA)


@pytest.mark.parametrize(
    "text",
    [
        "orign: a",
        "status: off-duty",
        "threads: 0",
        "rules: [{name: a, source: b, action: deny}]",
        "rules: [{name: a, source: b, action: tag}]",
        "rules: [{name: a, conditions: {ip: {}}, action: block}]",
    ],
)
def test_a_mistake_is_invalid(text):
    assert not jsonschema.Draft7Validator(SCHEMA).is_valid(yaml.safe_load(text))


def maps(schema, wrap):
    """Each map's keys, and a document that has an unknown key there."""
    if "$ref" in schema:
        yield from maps(SCHEMA["definitions"][schema["$ref"].split("/")[-1]], wrap)
    for choice in schema.get("anyOf", []):
        yield from maps(choice, wrap)
    if "items" in schema:
        yield from maps(schema["items"], lambda inner: wrap([inner]))
    if isinstance(schema.get("additionalProperties"), dict):
        yield from maps(schema["additionalProperties"], lambda inner: wrap({"a": inner}))
    if schema.get("properties"):
        yield list(schema["properties"]), wrap({UNKNOWN_KEY: 1})
        for key, child in schema["properties"].items():
            yield from maps(child, lambda inner, key=key: wrap({key: inner}))


def test_every_map_has_the_keys_that_its_reader_knows(tmp_path):
    # A domain's own rules and tests are read by the same code as those at the top.
    found = [
        each
        for each in maps(SCHEMA, lambda inner: inner)
        if not re.search('domains.*"(rules|tests)', json.dumps(each[1]))
    ]
    assert len(found) > 50

    def check(text):
        (tmp_path / "a.json").write_text(text)
        command = [BINARY, "check", tmp_path / "a.json"]
        return subprocess.run(command, check=False, capture_output=True, text=True).stderr

    for keys, document in found:
        report = check(json.dumps(document))
        known = re.search(r"expected one of: (.*?)(?: and (\d+) more)?\n", report)
        assert known, (document, report)
        listed = set(known[1].split(", "))
        assert listed <= set(keys), document
        assert len(listed) + int(known[2] or 0) == len(keys), document
        for key in set(keys) - listed:
            assert "unknown key" not in check(json.dumps(document).replace(UNKNOWN_KEY, key)), key


def described_keys(schema):
    if isinstance(schema, dict):
        yield from schema.get("properties", {}).items()
        schema = list(schema.values())
    for child in schema if isinstance(schema, list) else []:
        yield from described_keys(child)


def test_a_key_has_its_description_bounds_and_default():
    keys = dict(described_keys(SCHEMA))
    assert keys["ipv6_prefix"]["default"] == 64
    assert keys["ipv6_prefix"]["anyOf"][0]["maximum"] == 128
    assert keys["inspect_body"]["default"] == "128KiB"
    assert keys["inspect_body"]["description"] == "How much of a body the rules see."
