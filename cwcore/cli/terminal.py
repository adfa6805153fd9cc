"""Progress bars, warnings and tables on a terminal."""

import codecs
import io
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

LOG_INTERVAL = 30.0  # s between lines of progress where there is no terminal
SPELLED = {
    "±": "+/-",
    "−": "-",
    "–": "-",
    "≤": "<=",
    "×": "x",
    "χ": "chi",
    "²": "^2",
    "ψ": "psi",
    "µ": "u",
    "°": " deg",
    "Λ": "Lambda",
}


def spell_out() -> None:
    """Let a terminal that lacks a character show a spelling of it."""

    def spelled(error: Any) -> tuple[str, int]:
        missing = error.object[error.start : error.end]
        return "".join(SPELLED.get(x, ascii(x)[1:-1]) for x in missing), error.end

    codecs.register_error("cwcore", spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="cwcore")


def show_warning(message: object, *_: Any, **__: Any) -> None:
    print(textwrap.fill(f"Warning: {message}", 96, subsequent_indent="  "), file=sys.stderr)


@contextmanager
def progress_bar(first: str) -> Iterator[Callable[[str, float], None]]:
    """A bar on a terminal. A batch job's log gets a line now and then."""
    if not sys.stderr.isatty():
        yield _Log(first)
        return
    from tqdm import tqdm

    layout = "{desc:<12} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"
    size = {"ncols": min(shutil.get_terminal_size().columns, 100) - 1, "nrows": 10}
    with tqdm(total=1.0, desc=first, bar_format=layout, leave=False, smoothing=0, **size) as bar:

        def update(stage: str, done: float) -> None:
            if stage != bar.desc:
                bar.set_description_str(stage, refresh=False)
                bar.reset()
            bar.set_postfix_str(_estimate(stage), refresh=False)
            bar.update(min(done, 0.999999) - bar.n)

        yield update


def _estimate(stage: str) -> str:
    """The running Bayes factor, if the stage has one."""
    running = getattr(stage, "estimate", None)
    return "ln B = {:.2f} ± {:.2f}".format(*running) if running else ""


class _Log:
    """Progress as lines in a log. The pace counts from a stage's first report."""

    def __init__(self, stage: str) -> None:
        self.stage, self.first = stage, 0.0
        self.started = self.shown = time.monotonic()

    def __call__(self, stage: str, done: float) -> None:
        now = time.monotonic()
        if stage != self.stage:
            self.stage, self.started, self.first = stage, now, done
        if done > self.first and now - self.shown > LOG_INTERVAL:
            self.shown, left = now, (now - self.started) * (1 - done) / (done - self.first)
            parts = f"{done:.0%} done", _estimate(stage), f"about {left / 60:.1f} min left"
            print(f"{stage}: {', '.join(filter(None, parts))}", file=sys.stderr)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
