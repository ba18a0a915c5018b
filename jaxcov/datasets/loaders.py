"""Loaders of the tables that ship with the package: wind speeds, metals in soil and CO2."""

import csv
from importlib import resources

import numpy as np
from jaxtyping import Float

from jaxcov.core.messages import brief

Table = dict[str, np.ndarray]

_METRES_PER_SECOND_IN_A_KNOT = 1852 / 3600
_SEASONAL_DEGREE = 8  # Lim & Teo's choice.


def irish_wind() -> Table:
    """Daily mean speed in knots, 1961-78: a `date` column, and a column for each station's code.

    Haslett & Raftery (1989), exported from R's gstat (GPL >= 2).
    """
    table = read_table("wind.csv")
    return table | {"date": table["date"].astype("datetime64[D]")}


def irish_wind_stations() -> Table:
    """The 12 stations: `code`, `station`, `lat`, `lon`, and `mean_wind` in m/s."""
    return read_table("wind_loc.csv")


def irish_wind_anomalies(station: str = "RPT") -> Float[np.ndarray, " 2190"]:
    """One station's series as Lim & Teo (2009) prepared it, from Haslett & Raftery's (1989) data.

    The years 1973-78 without 29 February, in m/s, square-rooted, less a polynomial of degree 8
    fitted to the means by day of the year.

    >>> irish_wind_anomalies("RPT").shape
    (2190,)
    """
    table = irish_wind()
    dates = table.pop("date").astype(str)
    if not isinstance(station, str) or station not in table:
        raise ValueError(f"station must be one of {', '.join(table)}; got {brief(station)}.")
    kept = (dates >= "1973") & ~np.char.endswith(dates, "02-29")
    years = np.sqrt(table[station][kept] * _METRES_PER_SECOND_IN_A_KNOT).reshape(-1, 365)
    days = np.arange(365)
    season = np.polynomial.Polynomial.fit(days, years.mean(axis=0), _SEASONAL_DEGREE)
    return (years - season(days)).ravel()


def mauna_loa() -> Table:
    """Monthly mean `co2` in ppm at Mauna Loa by decimal `year`, 1958-2001, less five months.

    Keeling & Whorf, from the weekly record in statsmodels (public domain).

    >>> mauna_loa()["co2"].shape
    (521,)
    """
    return read_table("mauna_loa.csv")


def meuse() -> Table:
    """155 topsoil samples by the Meuse: `x`, `y` in metres, `zinc` and other metals in mg/kg.

    `dist` is the distance to the river, scaled to [0, 1]. Van Rijn & Rikken (1993), compiled by
    E. Pebesma, exported from R's sp (GPL >= 2).

    >>> meuse()["zinc"].shape
    (155,)
    """
    return read_table("meuse.csv")


def meuse_grid() -> Table:
    """The 3103 cells, 40 m wide, that cover the area of `meuse`: `x`, `y`, `dist` and more."""
    return read_table("meuse_grid.csv")


def jura() -> Table:
    """259 topsoil samples in the Swiss Jura: `Xloc`, `Yloc` in km, `Cd` and six more in mg/kg.

    Atteia, Dubois & Webster (1994) and Goovaerts (1997), exported from R's gstat (GPL >= 2).
    """
    return read_table("jura_pred.csv")


def jura_validation() -> Table:
    """The 100 samples held out from `jura`, with the same columns."""
    return read_table("jura_val.csv")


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
