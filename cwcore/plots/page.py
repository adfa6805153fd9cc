"""The parts of an HTML page that needs no other file and no network. All text is escaped."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from ..base.files import write_text
from ..results.markup import html_table
from ..results.wording import CONVERGENCE
from .canvas import png

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 56rem; margin: auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25 } h2 { font-size: 1.15rem; margin-top: 2rem }
img { max-width: 100%; height: auto; display: block }
.wide, pre { overflow-x: auto } pre { background: #f4f4f4; padding: .6rem; font-size: .85rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { text-align: left; padding: .2rem .9rem .2rem 0; border-bottom: 1px solid #ddd }
td:last-child { white-space: normal; overflow-wrap: normal; min-width: 9rem }
h3 { font-size: 1rem; margin: 1.5rem 0 .3rem }
figure { margin: 0 } figcaption { font-size: .9rem; color: #444; margin-top: .3rem }
summary { cursor: pointer }
.warning, .caveat { padding: .5rem .8rem; border-left: 4px solid #c0392b; background: #fdf0ee }
.caveat { border-color: #2166ac; background: #eef4fa }
@media (max-width: 30rem) { table { font-size: .8rem } }
"""


def write(path: Path, parts: Sequence[str]) -> None:
    head = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f'<link rel="icon" href="data:,"><title>cwcore report</title><style>{STYLE}</style>',
    ]
    write_text(path, "\n".join([*head, "</head><body>", *parts, "</body></html>\n"]))


def text(words: str, kind: str = "") -> str:
    style = f' class="{kind}"' if kind else ""
    return f"<p{style}>{escape(words, quote=False)}</p>"


def convergence(converged: bool | None) -> str:
    return text(CONVERGENCE[converged], "warning" if converged is False else "")


def warnings(messages: Sequence[str]) -> list[str]:
    return [f'<p class="warning"><b>Warning.</b> {escape(words)}</p>' for words in messages]


def table(header: Sequence[str], rows: Sequence) -> str:
    return f'<div class="wide">{html_table(header, rows)}</div>'


def folded(summary: str, markup: str) -> str:
    return f"<details><summary>{escape(summary)}</summary>{markup}</details>"


def code(words: str) -> str:
    return f"<pre>{escape(words)}</pre>"


def heading(words: str, level: int = 2) -> str:
    return f"<h{level}>{escape(words)}</h{level}>"


def plot(title: str, drawing: Figure, caption: str, level: int = 2) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png(drawing)).decode()}"
    return (
        f'{heading(title, level)}<figure><img alt="{escape(title)}" src="{source}">'
        f"<figcaption>{escape(caption, quote=False)}</figcaption></figure>"
    )
