"""Progress on standard error, for work that turns out to be long."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_PATIENCE_S = 1.0
_PLAIN_LINE_EVERY_S = 5.0


@contextlib.contextmanager
def progress(doing: str) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the fraction done.

    Nothing shows in the first second. Then a terminal gets a bar, and a log a line now and then.
    """
    started = last_line = time.monotonic()
    move_bar: Callable[[float], None] | None = None

    def report(fraction: float) -> None:
        nonlocal move_bar, last_line
        now = time.monotonic()
        if not sys.stderr.isatty():
            if now - last_line >= _PLAIN_LINE_EVERY_S:
                last_line = now
                print(f"{doing}: {fraction:.0%}", file=sys.stderr, flush=True)
        elif now - started >= _PATIENCE_S:
            move_bar = move_bar or stack.enter_context(_bar(doing))
            move_bar(fraction)

    with contextlib.ExitStack() as stack:
        yield report


@contextlib.contextmanager
def _bar(doing: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(doing), total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)
