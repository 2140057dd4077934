"""The shell of a self-contained page. Every piece of text is escaped, unless it is `Html` already."""

from __future__ import annotations

import base64
import hashlib
import html
import json
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import PurePath
from typing import Any, Literal

from idfit import __version__
from idfit.io.json_files import plain
from idfit.results.tables import DisplayTable, as_html, column_widths, in_blocks

# In characters, the widths of the page and of one column of its grid.
_PAGE_WIDTH = 118
_HALF_WIDTH = 56
_WRAPPED_AT = 22


class Html(str):
    """Markup that is safe as it stands."""

    __slots__ = ()


def join(*parts: str) -> Html:
    """Concatenate parts of a page, escaping those that are not `Html`."""
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, /, *parts: str, **attributes: str) -> Html:
    """Build an HTML element. Write ``class_`` for the attribute class, and ``data_cell`` for data-cell."""
    pairs = (f' {key.strip("_").replace("_", "-")}="{html.escape(text)}"' for key, text in attributes.items())
    closing = "" if name in ("img", "input", "meta") else f"{join(*parts)}</{name}>"
    return Html(f"<{name}{''.join(pairs)}>{closing}")


def note(text: str) -> Html:
    """Build a paragraph that says how to read what follows."""
    return tag("p", text, class_="note")


def banner(level: Literal["good", "warn", "bad"], headline: str, messages: Iterable[str] = ()) -> Html:
    """Build the verdict that opens a page."""
    items = [tag("li", message) for message in messages]
    return tag("div", tag("strong", headline), tag("ul", *items) if items else "", class_=f"banner {level}")


def tiles(figures: Mapping[str, str]) -> Html:
    """Build a row of key numbers. `figures` maps each caption to its number."""
    return tag("div", *(tag("div", tag("b", text), name) for name, text in figures.items()), class_="tiles")


def table(content: DisplayTable) -> Html:
    """Build a table, in blocks that fit a screen and a sheet of paper."""
    blocks = (Html(as_html(block)) for block in in_blocks(content, _PAGE_WIDTH, _WRAPPED_AT))
    return tag("div", *blocks, class_="table wide" if sum(column_widths(content)) > _HALF_WIDTH else "table")


def folded(summary: str, *parts: str, open_: bool = False) -> Html:
    """Hide parts until the reader clicks on the summary."""
    return tag("details", tag("summary", summary), *parts, **({"open": ""} if open_ else {}))


def grid(*parts: str) -> Html:
    """Put figures or tables side by side, as far as the window allows."""
    return tag("div", *parts, class_="grid")


def source(image: bytes) -> str:
    """Encode a PNG or SVG image as a data URL."""
    kind = "png" if image.startswith(b"\x89PNG") else "svg+xml"
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"


def figure(address: str, caption: str, *, wide: bool = False) -> Html:
    """Build an image with its caption. A wide one takes a whole row of a `grid`."""
    shown = tag("img", src=address, alt=caption)
    return tag("figure", shown, tag("figcaption", caption), **({"class_": "wide"} if wide else {}))


def data(id_: str, content: Any) -> Html:
    """Embed JSON for the page's script. Each "<" is escaped, so that no name can close the element."""
    text = json.dumps(plain(content), separators=(",", ":")).replace("<", "\\u003c")
    return tag("script", Html(text), type="application/json", id=id_)


def asset(name: str) -> str:
    return resources.files(__package__).joinpath("assets", name).read_text(encoding="utf-8")


def title_of(kind: str, folder: str, record: Mapping[str, Any]) -> str:
    """Return a title such as ``out: run of tracks.root``, which tells the tabs of a browser apart."""
    files = record.get("input", {}).get("files", ())
    source = f" of {PurePath(files[0]['path']).name}" if files else ""
    return f"{folder}: {kind}{source}"


def document(title: str, sections: Mapping[str, Sequence[str]], scripts: Sequence[str] = ()) -> str:
    """Build the whole page, with a link to each section that has any content.

    Its content security policy lets the browser fetch nothing, and run nothing but the `scripts` among
    the assets.
    """
    script = "".join(map(asset, ("dom.js", *scripts)))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    anchors = {name: "-".join(name.lower().split()) for name, parts in sections.items() if any(parts)}
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title} · idfit"),
        tag("style", Html(asset("page.css"))),
    ]
    body = [
        tag("nav", tag("h1", title), *(tag("a", name, href=f"#{id_}") for name, id_ in anchors.items())),
        tag(
            "main",
            *(tag("section", tag("h2", name), *sections[name], id=id_) for name, id_ in anchors.items()),
        ),
        tag("footer", f"Written by idfit {__version__}"),
        tag("script", Html(script)),
    ]
    return "<!DOCTYPE html>\n" + tag("html", tag("head", *head), tag("body", *body), lang="en") + "\n"
