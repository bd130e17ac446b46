"""WordPress behind the starter configuration and preset:wordpress, with no tuning."""

import html
from pathlib import Path
from urllib.parse import urlencode

from .browser import Browser
from .celwall import Celwall
from .checks import expect_equal
from .report import Report
from .samples import PROSE, SCRIPT_INJECTION, SEARCH, SQL_INJECTION, write_photo
from .wordpress_admin import USER, Admin
from .wordpress_editor import POSTS, Editor
from .wordpress_site import Site, start_site

# The editor's REST routes are in the query with plain permalinks, and in the path with pretty ones.
PERMALINKS = {"plain": "", "pretty": "/%year%/%postname%/"}


def run(folder: Path, browser: Browser, celwall: Celwall, report: Report) -> None:
    celwall.edit_policy("include: [", "include: [preset:wordpress, ")
    with start_site(folder) as site, celwall.in_front_of(site.port):
        admin = Admin(browser, site, celwall.url)
        with report.step("install"):
            admin.install()
        with report.step("log in with a password full of symbols"):
            admin.log_in()
        if report.failures:
            return
        for style, structure in PERMALINKS.items():
            with report.step(f"choose {style} permalinks"):
                admin.set_permalinks(structure)
            write_posts(Editor(browser, site, celwall.url), report, style, write_photo(folder / f"{style}.png"))
        administer(admin, report)
        browser.forget_cookies()
        visit(browser, site, celwall.url, report)
        attack(browser, admin, celwall.url, report)


def write_posts(editor: Editor, report: Report, style: str, photo: Path) -> None:
    for subject, blocks in POSTS.items():
        with report.step(f"{style} permalinks: autosave {subject}"):
            editor.start_post(f"On {subject}", blocks)
            editor.autosave()
        with report.step(f"{style} permalinks: publish {subject}"):
            editor.publish()
    with report.step(f"{style} permalinks: upload and publish an image"):
        editor.start_post("A photo", [("core/paragraph", {"content": "From the weekend"})])
        editor.upload_image(photo)
        editor.publish()


def administer(admin: Admin, report: Report) -> None:
    with report.step("save the settings"):
        admin.save_settings()
    with report.step("search the posts for SQL"):
        admin.search_posts("1 OR 1=1 UNION SELECT login FROM admins", "On shell and SQL")
    with report.step("quick-edit a post that was found"):
        admin.quick_edit_found_post()
    with report.step("move a post that was found to the trash"):
        admin.trash_found_post()
    with report.step("reply to a comment with code"):
        admin.reply_with_code()
    with report.step("add a script to the footer in the site editor"):
        admin.edit_site()
    with report.step("switch to a classic theme"):
        admin.switch_to_classic_theme()
    with report.step("add a widget with a script"):
        admin.add_widget()
    with report.step("preview and publish a title and CSS in the customiser"):
        admin.customise()


def comment(browser: Browser, url: str, text: str) -> None:
    browser.visit(f"{url}/?p=1")
    author = {"#author": "Siobhán O'Brien", "#email": "o'brien@example.com", "#url": "https://example.com/~sio?a=1"}
    browser.fill({"#comment": text, **author})
    browser.submit("#submit")


def search(browser: Browser, url: str, words: str) -> None:
    browser.visit(f"{url}/?{urlencode({'s': words})}")


def visit(browser: Browser, site: Site, url: str, report: Report) -> None:
    link = 'See <a href="https://example.com/?a=1" title="more">this</a>; <code>../data/a.csv</code> is <em>big</em>.'
    for name, text, kept in [("prose", PROSE, PROSE), ("a link and markup", link, "<code>../data/a.csv</code>")]:
        with report.step(f"a visitor comments with {name}"):
            comment(browser, url, text)
            stored = html.unescape(site.newest_comment())
            expect_equal(f"whether {stored!r} holds {kept!r}", kept in stored, True)
    with report.step("a visitor searches"):
        search(browser, url, SEARCH)
        browser.wait_for_text("On styled text", "main")


def attack(browser: Browser, admin: Admin, url: str, report: Report) -> None:
    for name, text in {"SQL": SQL_INJECTION, "a script": SCRIPT_INJECTION}.items():
        with report.step(f"{name} in a comment gets 403", "attack"):
            comment(browser, url, text)
            expect_equal("the status", browser.status(), 403)
        with report.step(f"{name} in a search gets 403", "attack"):
            search(browser, url, text)
            expect_equal("the status", browser.status(), 403)
    for field, login in {"name": (SQL_INJECTION, "guess"), "password": (USER, SQL_INJECTION)}.items():
        with report.step(f"SQL as the login's {field} gets 403", "attack"):
            admin.try_login(*login)
            expect_equal("the status", browser.status(), 403)
    # This comes last, because it stops the address from signing in.
    with report.step("15 wrong logins are stopped with 429", "attack"):
        browser.visit(f"{url}/wp-login.php")
        post = "fetch('/wp-login.php', {method: 'POST', body: new URLSearchParams(arguments[0])}).then(r => r.status)"
        statuses = [browser.evaluate(post, {"log": USER, "pwd": f"guess{number}"}) for number in range(15)]
        expect_equal("the list of statuses", statuses, [200] * 10 + [429] * 5)
