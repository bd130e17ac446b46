"""What an administrator does in WordPress."""

import html
from urllib.parse import urlencode

from .browser import Browser
from .checks import expect_equal, wait_for
from .samples import CODE, PASSWORD, WIDGET
from .wordpress_site import Site

USER = "editor-in-chief"
STYLES = 'body > main::before { content: "->"; background: url(../../images/paper.png); } /* 100% */'


class Admin:
    def __init__(self, browser: Browser, site: Site, url: str) -> None:
        self._browser = browser
        self._site = site
        self._url = url

    def _open(self, screen: str) -> None:
        self._browser.visit(f"{self._url}/wp-admin/{screen}")

    def install(self) -> None:
        self._open("install.php?step=1")
        # The form suggests a password once its strength meter has loaded.
        self._browser.wait_until("document.querySelector('#pass1').value && window.zxcvbn")
        account = {"#user_login": USER, "#pass1": PASSWORD, "#admin_email": "o.brien+blog@example.com"}
        self._browser.fill({"#weblog_title": "Tom & Jerry's <notes>", **account})
        self._browser.submit("#submit")
        expect_equal("the user", self._site.sql("SELECT user_login FROM wordpress.wp_users"), USER)

    def try_login(self, user: str, password: str) -> None:
        self._browser.visit(f"{self._url}/wp-login.php")
        self._browser.wait_until("document.activeElement.id == 'user_login'")
        self._browser.fill({"#user_login": user, "#user_pass": password})
        self._browser.submit("#wp-submit")

    def log_in(self) -> None:
        self.try_login(USER, PASSWORD)
        self._browser.wait_for_text(USER, "#wp-admin-bar-my-account")

    def set_permalinks(self, structure: str) -> None:
        self._open("options-permalink.php")
        self._browser.click("#custom_selection")
        self._browser.fill({"#permalink_structure": structure})
        self._browser.submit("#submit")
        expect_equal("the structure", self._site.option("permalink_structure"), structure)

    def save_settings(self) -> None:
        tagline = "Tips; tricks -- and <script> tags | since 2004"
        self._open("options-general.php")
        self._browser.fill({"#blogdescription": tagline})
        self._browser.submit("#submit")
        expect_equal("the tagline", html.unescape(self._site.option("blogdescription")), tagline)

    def search_posts(self, words: str, title: str) -> None:
        self._open("edit.php")
        self._browser.fill({"#post-search-input": words})
        self._browser.submit("#search-submit")
        self._browser.wait_for_text(words, ".subtitle")
        self._browser.wait_for_text(title, "#the-list")

    def quick_edit_found_post(self) -> None:
        title = "Why <script> tags block rendering"
        self._browser.evaluate("document.querySelector('.editinline').click()")
        self._browser.fill({"#the-list input[name=post_title]": title})
        self._browser.click("#the-list button.save")
        wait_for("the new title", lambda: self._site.newest_post(f"post_title = '{title}'"))

    def trash_found_post(self) -> None:
        self._browser.wait_until("!document.querySelector('#the-list .inline-editor')")
        self._browser.click("#the-list input[name='post[]']")
        self._browser.fill({"#bulk-action-selector-top": "trash"})
        self._browser.submit("#doaction")
        expect_equal("the trash", self._site.newest_post("post_status = 'trash'", "COUNT(*)"), "1")

    def reply_with_code(self) -> None:
        self._open("edit-comments.php")
        self._browser.evaluate("document.querySelector('[data-action=replyto]').click()")
        self._browser.fill({"#replycontent": CODE.strip()})
        self._browser.click("#replysubmit .save")
        wait_for("the reply", lambda: self._site.newest_comment() == CODE.strip())

    def edit_site(self) -> None:
        template = "twentytwentythree//footer"
        self._open("site-editor.php?" + urlencode({"postType": "wp_template_part", "postId": template}))
        self._browser.wait_until("wp.data.select('core/block-editor').getBlockCount()")
        self._browser.evaluate("wp.data.dispatch('core/preferences').set('core/edit-site', 'welcomeGuide', false)")
        self._add_widget_block(parent="undefined")
        self._browser.wait_until("document.querySelector('.edit-site-save-button__button[aria-disabled=false]')")
        self._browser.click(".edit-site-save-button__button")
        self._browser.click(".editor-entities-saved-states__save-button")
        self._site.wait_for_post("post_type = 'wp_template_part'", WIDGET)

    def _add_widget_block(self, parent: str) -> None:
        self._browser.evaluate(
            f"""wp.data.dispatch('core/block-editor')
                .insertBlock(wp.blocks.createBlock('core/html', {{content: arguments[0]}}), 0, {parent})""",
            WIDGET,
        )

    def switch_to_classic_theme(self) -> None:
        self._open("themes.php")
        self._browser.visit(self._browser.evaluate("document.querySelector('a.activate[href*=twentytwentyone]').href"))
        expect_equal("the theme", self._site.option("stylesheet"), "twentytwentyone")

    def add_widget(self) -> None:
        self._open("widgets.php")
        self._browser.wait_until("document.querySelector('.wp-block-widget-area .wp-block')")
        self._browser.evaluate("wp.data.dispatch('core/preferences').set('core/edit-widgets', 'welcomeGuide', false)")
        self._add_widget_block(parent="wp.data.select('core/block-editor').getBlockOrder()[0]")
        self._browser.wait_until("!document.querySelector('.edit-widgets-header__actions .is-primary').disabled")
        self._browser.click(".edit-widgets-header__actions .is-primary")
        wait_for("the widget", lambda: WIDGET in self._site.option("widget_block"))

    def customise(self) -> None:
        title = "Notes on <script> & SQL"
        preview = "document.querySelector('#customize-preview iframe:last-child').contentDocument"
        self._open("customize.php")
        self._browser.wait_until(f"{preview}.querySelector('.site-title')")
        self._browser.evaluate("void wp.customize('blogname').set(arguments[0])", title)
        self._browser.evaluate("void wp.customize('custom_css[twentytwentyone]').set(arguments[0])", STYLES)
        self._browser.evaluate("void wp.customize.previewer.refresh()")
        self._browser.wait_until(f"{preview}.title.includes('& SQL')")
        self._browser.click("#save")
        self._site.wait_for_post("post_type = 'custom_css'", STYLES)
        expect_equal("the title", html.unescape(self._site.option("blogname")), title)
