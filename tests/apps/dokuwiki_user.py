"""What a user does in DokuWiki."""

from pathlib import Path

from .browser import Browser
from .checks import expect_equal, wait_for
from .samples import PASSWORD

USER = "keeper"


class User:
    def __init__(self, browser: Browser, root: Path, url: str) -> None:
        self._browser = browser
        self._root = root
        self._url = url

    def _stored(self, page: str) -> str:
        file = self._root / f"data/pages/{page}.txt"
        return file.read_text() if file.exists() else ""

    def install(self) -> None:
        self._browser.visit(f"{self._url}/install.php")
        account = {"#superuser": USER, "#fullname": "Siobhán O'Brien", "#email": "keeper@example.com"}
        self._browser.fill({"#title": "Tom & Jerry's wiki", "#password": PASSWORD, "#confirm": PASSWORD, **account})
        # It would otherwise send usage data to DokuWiki's makers.
        self._browser.click("#pop")
        self._browser.submit("button[name=submit]")
        expect_equal("whether the user exists", (self._root / "conf/users.auth.php").exists(), True)

    def try_login(self, user: str, password: str) -> None:
        self._browser.forget_cookies()
        self._browser.visit(f"{self._url}/doku.php?id=start&do=login")
        self._browser.fill({"#dw__login [name=u]": user, "#dw__login [name=p]": password})
        self._browser.submit("#dw__login [type=submit]")

    def log_in(self) -> None:
        self.try_login(USER, PASSWORD)
        self._browser.wait_for_text(USER, "#dokuwiki__usertools")

    def draft(self, page: str, text: str) -> None:
        """Writes in the editor, which saves a draft in the background."""
        self._browser.visit(f"{self._url}/doku.php?id={page}&do=edit")
        self._browser.fill({"#wiki__text": text})
        self._browser.evaluate("(dw_locktimer.lasttime = new Date(0), dw_locktimer.refresh())")
        self._browser.wait_for_text("Draft autosaved", "#draft__status")

    def preview(self, shown: str) -> None:
        self._browser.submit("#edbtn__preview")
        self._browser.wait_for_text(shown, "div.preview")
        # The page scrolls to the preview, and a click would miss until it has arrived.
        self._browser.evaluate("new Promise(ready => jQuery(() => ready()))")
        self._browser.wait_until("!jQuery(':animated').length")

    def save(self, page: str, text: str) -> None:
        self._browser.fill({"#edit__summary": "Tidy up; it's shorter now (see #12)"})
        self._browser.submit("#edbtn__save")
        expect_equal("the page", self._stored(page), text)

    def edit_section(self, page: str, heading: str) -> None:
        """Adds a line to one section. The form carries the rest of the page in hidden fields."""
        before = self._stored(page)
        self._browser.visit(f"{self._url}/doku.php?id={page}")
        self._browser.submit(f".editbutton_section button[title={heading}]")
        section = self._browser.evaluate("document.querySelector('#wiki__text').value").rstrip()
        self._browser.fill({"#wiki__text": f"{section}\nChecked again."})
        self._browser.submit("#edbtn__save")
        expected = before.replace(section, f"{section}\nChecked again.")
        expect_equal("the page", self._stored(page).split(), expected.split())

    def upload(self, file: Path) -> None:
        self._browser.visit(f"{self._url}/lib/exe/mediamanager.php")
        self._browser.choose_file(".qq-upload-button input", file)
        self._browser.click("#mediamanager__upload_button")
        self._browser.wait_until("document.querySelector('.qq-upload-success, .qq-upload-fail')")
        stored = self._root / "data/media" / file.name
        wait_for("the file to be stored intact", lambda: stored.exists() and stored.read_bytes() == file.read_bytes())

    def try_search(self, words: str) -> None:
        self._browser.visit(f"{self._url}/doku.php?id=start")
        self._browser.fill({"#qsearch__in": words})
        self._browser.submit("#dw__search button")

    def search(self, words: str, page: str) -> None:
        # Showing a page makes the browser call the indexer.
        self._browser.visit(f"{self._url}/doku.php?id={page}")
        wait_for("the page to be indexed", (self._root / f"data/meta/{page}.indexed").exists)
        self.try_search(words)
        self._browser.wait_for_text(page, ".search_fulltextresult")
