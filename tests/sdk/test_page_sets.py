"""Custom page sets through Gcore's SDK, with each effect checked on the pages that visitors get."""

import base64
import html
import struct
import zlib

import gcore
import pytest

MARKUP = "</title></script><img src=x> {{client_ip}} & so on"


def png(width, height):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0))
    image = (
        b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(bytes((width + 1) * height))) + chunk(b"IEND", b"")
    )
    return "data:image/png;base64," + base64.b64encode(image).decode()


@pytest.fixture
def page(celwall):
    """Fetches the page of the action that the path names."""
    actions = {
        "block": {"block": {}},
        "limit": {"block": {"status_code": 429}},
        "captcha": {"captcha": {}},
        "handshake": {"handshake": {}},
    }
    for name, action in actions.items():
        source = f"request.path == '/{name}'"
        celwall.waap.domains.advanced_rules.create(1, name=name, source=source, action=action, enabled=True)
    return lambda path, **options: celwall.send(path, **options).read().decode()


def test_the_life_of_a_set(celwall, page):
    sets, usual = celwall.waap.custom_page_sets, "This request was blocked"
    block = {"enabled": True, "header": "No entry", "title": "Shop", "logo": png(450, 130)}
    assert usual in page("/block")
    first = sets.create(name="First", domains=[1, 2], block=block)
    assert (sets.get(first.id), celwall.waap.domains.get(1).custom_page_set) == (first, first.id)
    for shown in [page("/block"), page("/limit"), page("/file", Host="blog.test")]:
        assert all(part in shown for part in [">No entry</h1>", "<title>Shop</title>", block["logo"]])
    assert block["logo"] not in page("/handshake")

    second = sets.create(name="Second", domains=[1], block={"enabled": False, "header": "Unused"})
    assert (sets.get(first.id).domains, usual in page("/block")) == ([2], True)
    changed = sets.update(second.id, block={"enabled": True, "header": "Closed"})
    assert (changed.name, changed.domains, ">Closed</h1>" in page("/block")) == ("Second", [1], True)
    assert [each.name for each in sets.list(ordering="-name", limit=1)] == ["Second", "First"]
    assert [each.id for each in sets.list(name="f*", ids=[first.id, second.id])] == [first.id]

    sets.delete(second.id)
    assert (celwall.waap.domains.get(1).custom_page_set, usual in page("/block")) == (None, True)
    with pytest.raises(gcore.NotFoundError):
        sets.get(second.id)


def test_each_page_shows_its_own_text_as_text(celwall, page):
    def custom(name, *fields):
        return {"enabled": True, **{field: f"{name} {field} {MARKUP}"[:50] for field in fields}}

    celwall.waap.domains.policies.update("csrf", domain_id=1, mode=True)
    celwall.waap.custom_page_sets.create(
        name="All",
        domains=[1],
        block=custom("block", "header", "title", "text"),
        block_csrf=custom("csrf", "header", "text"),
        captcha=custom("captcha", "header", "title", "text", "error"),
        handshake=custom("handshake", "header", "title"),
        cookie_disabled=custom("cookie", "header", "text"),
        javascript_disabled=custom("script", "header", "text"),
    )
    in_challenge = ["cookie header", "cookie text", "script header", "script text"]
    for shown, texts in [
        (page("/block"), ["block header", "block title", "block text"]),
        (page("/", method="POST", Sec_Fetch_Site="cross-site"), ["csrf header", "block title", "csrf text"]),
        (page("/captcha"), ["captcha header", "captcha title", "captcha text", "captcha error", *in_challenge]),
        (page("/handshake"), ["handshake header", "handshake title", *in_challenge]),
    ]:
        assert [text for text in texts if text not in shown] == []
        assert ("<img src=x" in shown, shown.count("</title>"), shown.count("192.0.2.1")) == (False, 1, 1)
    assert "block text </title>" in page("/block", Accept="application/json")


@pytest.mark.parametrize(
    "kind", ["block", "block_csrf", "captcha", "cookieDisabled", "handshake", "javascriptDisabled"]
)
def test_preview(celwall, kind):
    shown = celwall.waap.custom_page_sets.preview(page_type=f"{kind}.html", header=MARKUP, logo=png(1, 1)).html
    assert (f">{html.escape(MARKUP)}</h1>" in shown, png(1, 1) in shown, "<script" in shown) == (True, True, False)


def test_the_vendors_limits(celwall):
    sets = celwall.waap.custom_page_sets
    for wrong, message in [
        ({"header": "ab"}, "at least 3"),
        ({"header": "a" * 63}, "at most 62"),
        ({"title": "a" * 51}, "at most 50"),
        ({"text": "a" * 19}, "at least 20"),
        ({"text": "a" * 401}, "at most 400"),
        ({"error": "a" * 9}, "at least 10"),
        ({"logo": png(451, 130)}, "451 by 130"),
        ({"logo": png(450, 131)}, "450 by 131"),
        ({"logo": "https://example.com/logo.png"}, "must start with"),
        ({"logo": png(1, 1) + '" onerror="alert(1)'}, "not valid base64"),
        ({"logo": "data:image/png;base64," + base64.b64encode(b"<svg></svg>     ").decode()}, "not a PNG or JPEG"),
    ]:
        with pytest.raises(gcore.UnprocessableEntityError, match=message):
            sets.create(name="Wrong", captcha={"enabled": True, **wrong})
        with pytest.raises(gcore.UnprocessableEntityError, match=message):
            sets.preview(page_type="captcha.html", **wrong)
    with pytest.raises(gcore.UnprocessableEntityError, match="no domain 9"):
        sets.create(name="Wrong", domains=[1, 9])
    for number in range(100):
        sets.create(name=f"Set {number}")
    with pytest.raises(gcore.ConflictError, match="at most 100"):
        sets.create(name="One too many")
