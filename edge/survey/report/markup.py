"""HTML in which every string is text unless it was made here."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from datetime import tzinfo

from matplotlib.figure import Figure

from edge.gnss.time import to_local
from edge.survey.figures import save
from edge.survey.report.plots import make_narrow

_PHONE = "screen and (max-width: 36rem)"
_MEDIA = {"svg": "image/svg+xml", "png": "image/png"}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 58rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.8rem; margin: 0 }
h2 { font-size: 1.15rem; margin: 1.8rem 0 .3rem; border-bottom: 1px solid #bbb; break-after: avoid }
p { margin: .4rem 0 }
.sigma { color: #666 }
.note { color: #555; font-size: .87em }
.calm, .doubt, .alarm { padding: .5rem .8rem; margin: .6rem 0; border-left: 6px solid #777; background: #f2f2f2 }
.doubt { border-color: #e69f00; background: #fdf3dc; font-weight: 600 }
.alarm { border-color: #b33600; background: #fbe4da; font-weight: 600 }
.table { overflow-x: auto }
table { border-collapse: collapse; width: 100%; margin: .5rem 0; font-size: .92em; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem .8rem .2rem 0; border-bottom: 1px solid #e4e4e4 }
.numbers td, .numbers thead th + th { text-align: right; white-space: nowrap }
tbody th { font-weight: normal; color: #444; white-space: nowrap }
img { width: 100%; display: block; margin: .4rem 0 }
summary { color: #0072b2; cursor: pointer; font-size: .87em }
.maps { display: flex; flex-wrap: wrap; justify-content: center }
.maps img { width: 18rem; max-width: 100% }
section, tr, img { break-inside: avoid }
section:has(tbody tr:nth-child(20)) { break-inside: auto }
@page { margin: 14mm }
@media print { body { font-size: 9.5pt; margin: 0; max-width: none } .table { overflow: visible } }
"""
_PHONE_STYLE = """
body { margin: 1rem auto; padding: 0 .7rem }
tbody th, .numbers td, .numbers thead th + th { white-space: normal }
.numbers { font-size: .72em }
.numbers th, .numbers td { padding-right: .3rem }
.sigma { display: block; white-space: nowrap }
.log thead { display: none }
.log tr { display: block; padding: .3rem 0; border-bottom: 1px solid #e4e4e4 }
.log th, .log td { display: inline; border: 0; font-weight: 600 }
.log td:last-child { display: block; font-weight: normal; padding: 0 }
"""


class Html(str):
    """A string that is safe to put in a page as it is."""


def tag(name: str, *content: str, kind: str = "") -> Html:
    """An element, with every string in it escaped unless it is `Html`."""
    inner = "".join(part if isinstance(part, Html) else html.escape(part) for part in content)
    opening = f'{name} class="{kind}"' if kind else name
    return Html(f"<{opening}>{inner}</{name}>" + ("" if name in ("td", "th", "span") else "\n"))


def when(time_ns: int, zone: tzinfo | None) -> str:
    return f"{to_local(time_ns, zone):%Y-%m-%d %H:%M:%S}"


def zone_name(zone: tzinfo | None) -> str:
    return "UTC" if str(zone or "UTC") == "UTC" else f"{zone} time"


def note(text: str) -> Html:
    return tag("p", text, kind="note")


def section(title: str, *content: str) -> Html:
    return tag("section", tag("h2", title), *content)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> Html:
    """A table, in which the first cell of a row names it."""
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header))) if header else ""
    body = tag("tbody", *(tag("tr", tag("th", row[0]), *(tag("td", cell) for cell in row[1:])) for row in rows))
    return tag("div", tag("table", head, body, kind=kind), kind="table")


def image(figure: Figure, description: str) -> Html:
    return Html(f'<img alt="{html.escape(description)}" src="{_address(figure, "svg")}">\n')


def picture(figure: Figure, description: str, zone: tzinfo | None) -> Html:
    """A plot against time. A phone gets it drawn narrower, since scaled down its lettering could not be read."""
    wide = image(figure, description)
    make_narrow(figure, zone)
    return tag("picture", Html(f'<source media="{_PHONE}" srcset="{_address(figure, "png")}">'), wide)


def _address(figure: Figure, form: str) -> str:
    save(figure, drawn := io.BytesIO(), form, dpi=160)
    return f"data:{_MEDIA[form]};base64,{base64.b64encode(drawn.getvalue()).decode()}"


def document(title: str, *content: str) -> str:
    head = Html(
        f'<meta charset="utf-8">\n<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    )
    style = Html(f"{_STYLE}@media {_PHONE} {{{_PHONE_STYLE}}}")
    parts = tag("head", head, tag("title", title), tag("style", style)), tag("body", *content)
    return f'<!doctype html>\n<html lang="en">\n{"".join(parts)}</html>\n'
