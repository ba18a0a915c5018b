"""Small real data sets. `README.md` beside the files gives their sources and licence."""

from jaxcov.datasets.loaders import (
    irish_wind,
    irish_wind_anomalies,
    irish_wind_stations,
    jura,
    jura_validation,
    mauna_loa,
    meuse,
    meuse_grid,
)

__all__ = [
    "irish_wind",
    "irish_wind_anomalies",
    "irish_wind_stations",
    "jura",
    "jura_validation",
    "mauna_loa",
    "meuse",
    "meuse_grid",
]
