"""Progress of long work, on stderr."""

import logging
import sys
import time
from collections.abc import Collection, Iterator
from typing import TypeVar

_Item = TypeVar("_Item")
_LOG_PERIOD_S = 5.0
_log = logging.getLogger(__name__)


def track(items: Collection[_Item], description: str) -> Iterator[_Item]:
    """Yield the items, showing a bar on a terminal and otherwise a log line every few seconds."""
    if sys.stderr.isatty() and _log.isEnabledFor(logging.INFO):
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
            yield from bar.track(items, total=len(items), description=escape(description))
        return
    due = time.monotonic() + _LOG_PERIOD_S
    for n_done, item in enumerate(items):
        if time.monotonic() > due:
            _log.info("%s: %d%%", description, 100 * n_done // len(items))
            due = time.monotonic() + _LOG_PERIOD_S
        yield item
