"""The data sets that ship with the package."""

from importlib.resources import as_file, files

import pandas as pd


def _read(name: str, dates: list[str] | None = None) -> pd.DataFrame:
    with as_file(files("segreg.datasets") / "data" / name) as path:
        return pd.read_csv(path, parse_dates=dates)


def load_boston() -> pd.DataFrame:
    """Load house values in 506 census tracts around Boston, 1970.

    From Harrison and Rubinfeld (1978), with tract coordinates by Gilley and Pace (1996), as
    distributed in the R package spData (CC0).

    `medv`, the median value in thousands of dollars, is capped at 50. The column `b` encodes
    an assumption about race and house penalised RSS that is widely criticised. It is here only so
    that published results can be reproduced. The published coordinates lie some 17 km south of
    the real city, so shift them before you draw them over a map of Boston.

    Returns
    -------
    pandas.DataFrame
        `town`, `lon`, `lat`, the 13 classic regressors, and `medv`.

    Examples
    --------
    >>> import segreg
    >>> segreg.datasets.load_boston().shape
    (506, 17)
    """
    return _read("boston.csv")


def load_storms() -> pd.DataFrame:
    """Load the tracks of Atlantic storms since 1975, mostly at six-hour steps.

    From NOAA's hurricane database HURDAT2, as distributed in the R package dplyr. Names are
    used again in later years, so a storm is a name and a season.

    Returns
    -------
    pandas.DataFrame
        `name`, `time` (UTC), `lat`, `lon`, `status`, `wind` (knots) and `pressure` (millibars).

    Examples
    --------
    >>> import segreg
    >>> segreg.datasets.load_storms().shape
    (19537, 7)
    """
    return _read("storms.csv.gz", ["time"])


def load_nile() -> pd.DataFrame:
    """Load the annual flow of the Nile at Aswan, 1871 to 1970, from R's datasets package.

    Returns
    -------
    pandas.DataFrame
        `year` and `flow`.

    Examples
    --------
    >>> import segreg
    >>> segreg.datasets.load_nile().shape
    (100, 2)
    """
    return _read("nile.csv")


def load_ohio() -> pd.DataFrame:
    """Load lung cancer deaths in Ohio's 88 counties in 1968, 1978 and 1988, by sex.

    As distributed in the R package geodaData (CC0).

    Returns
    -------
    pandas.DataFrame
        `county`, its position `x` and `y` in kilometres, `year`, `sex`, `deaths` and `pop`.

    Examples
    --------
    >>> import segreg
    >>> segreg.datasets.load_ohio().shape
    (528, 7)
    """
    return _read("ohio.csv")


def load_warming() -> pd.DataFrame:
    """Load the annual anomaly of the global mean temperature, 1880 to 2014.

    From NASA's GISTEMP, as distributed in the R package stevedata.

    Returns
    -------
    pandas.DataFrame
        `year`, and `anomaly` in degrees Celsius.

    Examples
    --------
    >>> import segreg
    >>> segreg.datasets.load_warming().shape
    (135, 2)
    """
    return _read("warming.csv")
