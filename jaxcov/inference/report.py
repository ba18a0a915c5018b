"""Text for people: tables and progress bars."""

import sys
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

# Runs shorter than this many seconds show no bar.
_QUIET_SECONDS = 5.0


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in rows
    )


def progress_bar(show: bool | None, **options: Any) -> tqdm:
    """A bar on standard error: always, never, or by default once a watched run has grown long."""
    # In a log file a bar would leave a line for every update.
    is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    hidden = not (is_watched if show is None else show)
    return tqdm(disable=hidden, delay=0 if show else _QUIET_SECONDS, leave=False, **options)
