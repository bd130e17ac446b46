"""What an author does in WordPress's block editor."""

from pathlib import Path

from .browser import Browser
from .checks import expect_equal, wait_for
from .samples import CODE, PROSE, WIDGET
from .wordpress_site import Site

# A block's name and its attributes.
Block = tuple[str, dict[str, object]]

VIDEO = "https://www.youtube.com/watch?v=aqz-KE-bpKQ&t=10"
CELLS = ["Size < 5", "<code>a || b</code>", "50% -- or more"]

POSTS: dict[str, list[Block]] = {
    "styled text, an embed and a table": [
        ("core/paragraph", {"content": PROSE.replace("&", "&amp;").replace("<", "&lt;")}),
        ("core/paragraph", {"content": '<mark style="color:red">Hi</mark>, <a href="/?p=1&amp;x=2">Zoë</a> 🎉'}),
        ("core/embed", {"url": VIDEO, "type": "video", "providerNameSlug": "youtube"}),
        ("core/table", {"body": [{"cells": [{"tag": "td", "content": cell} for cell in CELLS]}]}),
    ],
    "an iframe and a script": [("core/html", {"content": WIDGET})],
    "shell and SQL": [("core/code", {"content": CODE})],
}


class Editor:
    def __init__(self, browser: Browser, site: Site, url: str) -> None:
        self._browser = browser
        self._site = site
        self._url = url

    def _ask(self, question: str) -> str:
        return str(self._browser.evaluate(f"wp.data.select('core/editor').{question}"))

    def _this_post(self) -> str:
        return f"ID = {self._ask('getCurrentPostId()')}"

    def start_post(self, title: str, blocks: list[Block]) -> None:
        self._browser.visit(f"{self._url}/wp-admin/post-new.php")
        self._browser.wait_until("document.querySelector('.editor-post-title')")
        self._browser.evaluate("wp.data.dispatch('core/preferences').set('core/edit-post', 'welcomeGuide', false)")
        self._browser.evaluate("wp.data.dispatch('core/editor').disablePublishSidebar()")
        self._browser.evaluate("wp.data.dispatch('core/editor').editPost({title: arguments[0]})", title)
        self.add_blocks(blocks)

    def add_blocks(self, blocks: list[Block]) -> None:
        self._browser.evaluate(
            """wp.data.dispatch('core/block-editor')
                .insertBlocks(arguments[0].map(block => wp.blocks.createBlock(...block)))""",
            blocks,
        )
        self._browser.wait_until("wp.data.select('core/editor').getEditedPostContent()")

    def autosave(self) -> None:
        self._browser.evaluate("wp.data.dispatch('core/editor').autosave()")
        expect_equal("the draft", self._site.newest_post(self._this_post()), self._ask("getEditedPostContent()"))

    def publish(self) -> None:
        """Publishes the post, and opens it."""
        self._browser.wait_until("document.querySelector('.editor-post-publish-button[aria-disabled=false]')")
        self._browser.click(".editor-post-publish-button")
        self._browser.wait_until("document.querySelector('.components-snackbar, .components-notice.is-error')")
        stored = self._site.newest_post(f"{self._this_post()} AND post_status = 'publish'")
        expect_equal("the published post", stored, self._ask("getEditedPostContent()"))
        title = self._ask("getEditedPostAttribute('title')")
        self._browser.visit(self._ask("getPermalink()"))
        self._browser.wait_for_text(title, "h1")

    def upload_image(self, photo: Path) -> None:
        self.add_blocks([("core/image", {})])
        self._browser.choose_file(".wp-block-image input[type=file]", photo)
        self._browser.wait_until("wp.data.select('core/editor').getEditedPostContent().includes('wp-image-')")
        stored = wait_for("the image", lambda: next(self._site.root.rglob(f"uploads/**/{photo.name}"), None))
        expect_equal("whether the image is intact", stored.read_bytes() == photo.read_bytes(), True)
