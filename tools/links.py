"""Find the links of a built site that lead nowhere, and the pages that its sidebar leaves out."""

from html.parser import HTMLParser
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    """The anchors of an HTML file, and the addresses that it refers to."""

    def __init__(self, path):
        super().__init__()
        self.anchors, self.links, self.sidebar = {""}, set(), set()
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.anchors.add(attrs.get("id"))
        self.links.update(attrs[key] for key in ("href", "src") if attrs.get(key))
        if "sidebar-link" in (attrs.get("class") or "").split() and attrs.get("href"):
            self.sidebar.add(attrs["href"])


def faults(site):
    """One line for each fault of the site in the folder `site`."""
    site = site.resolve()
    pages = {path: Page(path) for path in sorted(site.rglob("*.html"))}
    listed = {(site / link).resolve() for link in pages[site / "index.html"].sidebar}
    for path, page in pages.items():
        name = path.relative_to(site)
        if path not in listed:
            yield f"{name}: not in the sidebar; add it to _quarto.yml"
        for link in sorted(page.links):
            url = urlsplit(link)
            if url.scheme or url.netloc:
                continue
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            target = target / "index.html" if target.is_dir() else target
            if not (target.is_file() and target.is_relative_to(site)):
                yield f"{name}: no such file: {link}"
            elif target in pages and unquote(url.fragment) not in pages[target].anchors:
                yield f"{name}: no such anchor: {link}"
