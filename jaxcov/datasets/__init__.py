"""Small real data sets. `README.md` beside the files gives their sources and licence."""

from jaxcov.datasets.soil import jura, jura_validation, meuse, meuse_grid
from jaxcov.datasets.wind import irish_wind, irish_wind_anomalies, irish_wind_stations

__all__ = [
    "irish_wind",
    "irish_wind_anomalies",
    "irish_wind_stations",
    "jura",
    "jura_validation",
    "meuse",
    "meuse_grid",
]
