"""Daily wind speeds in Ireland, from Haslett & Raftery (1989)."""

import numpy as np
from jaxtyping import Float

from jaxcov.datasets.tables import Table, read_table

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
        raise ValueError(f"station must be one of {', '.join(table)}; got {station!r}.")
    kept = (dates >= "1973") & ~np.char.endswith(dates, "02-29")
    years = np.sqrt(table[station][kept] * _METRES_PER_SECOND_IN_A_KNOT).reshape(-1, 365)
    days = np.arange(365)
    season = np.polynomial.Polynomial.fit(days, years.mean(axis=0), _SEASONAL_DEGREE)
    return (years - season(days)).ravel()
