"""The options that cannot be used together."""

from collections.abc import Collection

from segreg.errors import SegregError

DASK, MERGE, HONEST, ROBUST, SIGMA = "Dask", 'method="merge"', "honest=True", "cov_type=", "sigma="
CORRELATION, SHARED, ABSORB = "correlation=", "shared(...)", "absorb(...)"
FAMILY, LOSS, CONTINUOUS = "family=", 'loss="huber"', "continuous=True"
REGIMES, CUTS = "regimes=True", "cuts="
MODELS = (CORRELATION, SHARED, ABSORB, FAMILY, LOSS, CONTINUOUS)

REFUSED = {
    **{
        (MERGE, model): "The paper's method is least squares in each piece, with independent errors"
        for model in MODELS
    },
    **{(SIGMA, model): "The noise is estimated with the model" for model in MODELS},
    (HONEST, CORRELATION): "The two halves of the rows would share their errors",
    (ROBUST, CORRELATION): 'The errors already allow for it, and only "cluster" adds to that',
    (LOSS, CORRELATION): "Huber's loss has no likelihood to learn a correlation by",
    (LOSS, FAMILY): "A family has its own deviance",
    (HONEST, CONTINUOUS): "The standard errors already allow for the estimated bends",
    (REGIMES, CONTINUOUS): "Two stretches of a line that bends cannot be the same line",
    (MERGE, REGIMES): "The paper's method has a fit for each piece",
    (SIGMA, REGIMES): "The noise is estimated with the model",
    **{(option, CUTS): "Given cuts need no search" for option in (MERGE, SIGMA, HONEST)},
}
NOT_ON_DASK = (MERGE, HONEST, *MODELS)


def refuse_mixes(used: Collection[str], cov_type: str) -> None:
    """Raise at the first pair that does not work."""

    def shown(name: str) -> str:
        return f"cov_type={cov_type!r}" if name == ROBUST else name

    if DASK in used:
        for name in (*NOT_ON_DASK, ROBUST) if cov_type == "HAC" else NOT_ON_DASK:
            if name in used:
                raise SegregError(
                    f"{shown(name)} is not supported with a Dask frame. Leave it out, or fit in "
                    "memory after .compute()."
                )
    for (one, other), reason in REFUSED.items():
        if one in used and other in used:
            raise SegregError(
                f"{shown(one)} cannot be combined with {other}. {reason}. Leave one of them out."
            )
