"""Text for people: tables and progress bars."""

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
    """A bar on standard error: always, never, or by default once a run has grown long."""
    return tqdm(disable=show is False, delay=0 if show else _QUIET_SECONDS, leave=False, **options)
