"""Heavy metals in soil: the classical examples of kriging and cokriging."""

from jaxcov.datasets.tables import Table, read_table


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
