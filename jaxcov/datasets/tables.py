"""Reading the tables that ship with the package."""

import csv
from importlib import resources

import numpy as np

Table = dict[str, np.ndarray]


def read_table(name: str) -> Table:
    """The columns of a packaged CSV file: floats, with NaN for gaps, or else strings."""
    text = resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
    return {
        title: _column(cells) for title, *cells in zip(*csv.reader(text.splitlines()), strict=True)
    }


def _column(cells: list[str]) -> np.ndarray:
    try:
        return np.array([float("nan" if cell in ("", "NA") else cell) for cell in cells])
    except ValueError:
        return np.array(cells)
