"""The options that cannot be used together."""

from collections.abc import Collection

from segreg.errors import SegregError

DASK, MERGE, HONEST, ROBUST, SIGMA = "Dask", 'method="merge"', "honest=True", "cov_type=", "sigma="
CORRELATION, SHARED, ABSORB = "correlation=", "shared(...)", "absorb(...)"
FAMILY, LOSS, CONTINUOUS = "family=", 'loss="huber"', "continuous=True"
MODELS = (CORRELATION, SHARED, ABSORB, FAMILY, LOSS, CONTINUOUS)

REFUSED = {
    **{
        (MERGE, model): "The paper's method is least squares in each piece, with independent errors"
        for model in MODELS
    },
    **{(SIGMA, model): "The noise is estimated with the model" for model in MODELS},
    (HONEST, CORRELATION): "The two halves of the rows would share their errors",
    (ROBUST, CORRELATION): "The standard errors already allow for the correlation",
    (ABSORB, CORRELATION): "For few levels, write shared(C(unit)) instead",
    (FAMILY, CORRELATION): "The correlation is that of Gaussian errors",
    (LOSS, CORRELATION): "The correlation is that of Gaussian errors",
    (ABSORB, FAMILY): "For few levels, write shared(C(unit)) instead",
    (ABSORB, LOSS): "For few levels, write shared(C(unit)) instead",
    (ABSORB, CONTINUOUS): "For few levels, write shared(C(unit)) instead",
    (LOSS, FAMILY): "A family has its own deviance",
    (LOSS, CONTINUOUS): "The bends are placed by least squares or by a family's deviance",
    (HONEST, CONTINUOUS): "The standard errors already allow for the estimated bends",
}
NOT_ON_DASK = (MERGE, HONEST, *MODELS)


def refuse_mixes(used: Collection[str], cov_type: str) -> None:
    """Raise at the first pair that does not work."""

    def shown(name: str) -> str:
        return f"cov_type={cov_type!r}" if name == ROBUST else name

    for name in (*NOT_ON_DASK, *[ROBUST] * (cov_type == "HAC")) if DASK in used else ():
        if name in used:
            raise SegregError(
                f"{shown(name)} is not supported with a Dask frame. Leave it out, or fit in memory "
                "after .compute()."
            )
    for (one, other), reason in REFUSED.items():
        if one in used and other in used:
            raise SegregError(
                f"{shown(one)} cannot be combined with {other}. {reason}. Leave one of them out."
            )
