"""The exception that bad input raises."""


class SegregError(ValueError):
    """Bad input. The message gives the cause and the remedy.

    Examples
    --------
    >>> import segreg
    >>> try:
    ...     segreg.fit("flow ~ 1 | seg(yaer)", segreg.datasets.load_nile())
    ... except segreg.SegregError as error:
    ...     print(error)
    The data has no column 'yaer'. Did you mean 'year'?
    """


class NoPartitionError(SegregError):
    """No partition has the number of pieces that was asked for."""
