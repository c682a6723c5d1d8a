"""Apply a model to new data: one value for every row, on its index."""

from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.data import grids
from segreg.formula.data.frames import Frame, is_dask, no_rows
from segreg.inference.model import Model
from segreg.inference.prediction.predict import Request, predict, predict_in_full
from segreg.runtime.jit import Array


def as_pandas(values: Array, complete: Array, index: pd.Index) -> pd.Series | pd.DataFrame:
    """Spread the predictions of the `complete` rows over all rows."""
    full = np.full((len(index), values.shape[1]), np.nan)
    full[complete] = values
    if values.shape[1] == 1:
        return pd.Series(full[:, 0], index, name="fit")
    return pd.DataFrame(full, index, ["fit", "lower", "upper"])


def predict_new(data: Any, model: Model, request: Request) -> Any:
    """Predict a frame; a Dask frame lazily."""
    if is_dask(data):
        return _lazily(data, model, lambda part: predict_new(part, model, request))
    if grids.is_xarray(data):
        rows, grid = grids.to_frame(data, model.encoder.columns_read(field=request.field))
        return grids.on_grid(predict_new(rows, model, request), grid)
    frame = Frame(data, model.encoder.reference)
    design, complete = model.encoder.encode_new(frame, field=request.field)
    return as_pandas(predict(model, design, request), complete, frame.index)


def augment_new(data: Any, model: Model) -> Any:
    """Put each row's piece and prediction beside it, and whether the guard changed that."""
    if is_dask(data):
        return _lazily(
            data, model, lambda part: _nullable(augment_new(part, model), len(part.columns))
        )
    data = grids.to_frame(data, model.encoder.columns_read())[0] if grids.is_xarray(data) else data
    frame = Frame(data, model.encoder.reference)
    request = Request(None, 0.05, guard=True, shrunk=None)
    design, complete = model.encoder.encode_new(frame)
    fitted, changed = predict_in_full(model, design, request)
    guarded = np.zeros(len(frame), bool)
    guarded[complete] = changed
    pieces = locate_new(data, model)
    added = {"piece": pieces.array}
    if model.options.regimes:
        added["regime"] = pieces.map(dict(enumerate(model.partition.regimes.tolist()))).array
    added |= {"fitted": as_pandas(fitted, complete, frame.index).array, "guarded": guarded}
    return beside(frame.to_pandas(), added)


def beside(frame: pd.DataFrame, added: dict[str, Any]) -> pd.DataFrame:
    """Return a copy with more columns. The frame's own names take precedence."""
    result = frame.copy()
    for name, values in added.items():
        while name in result:
            name += "_"
        result[name] = values.copy()
    return result


def locate_new(data: Any, model: Model) -> Any:
    """Locate the rows of a frame; a Dask frame lazily. Without a coordinate a row gets NaN."""
    if is_dask(data):
        # Partitions must agree on a dtype, and only some may have gaps.
        return _lazily(data, model, lambda part: locate_new(part, model).astype("Int64"))
    if grids.is_xarray(data):
        rows, grid = grids.to_frame(data, model.encoder.columns_read(regressors=False))
        return grids.on_grid(locate_new(rows, model), grid)
    frame = Frame(data, model.encoder.reference)
    design, complete = model.encoder.encode_new(frame, regressors=False)
    labels = np.zeros(len(frame), np.int64) if complete.all() else np.full(len(frame), np.nan)
    labels[complete] = model.partition.locate(design.coordinates)
    return pd.Series(labels, frame.index, name="piece")


def _nullable(augmented: pd.DataFrame, given: int) -> pd.DataFrame:
    return augmented.astype(dict.fromkeys(augmented.columns[given:-2], "Int64"))


def _lazily(data: Any, model: Model, function: Any) -> Any:
    if model.encoder.not_row_wise:
        raise SegregError(
            f"{model.encoder.not_row_wise[0]} depends on other rows, so it cannot be computed one "
            "Dask partition at a time. Pass a pandas frame."
        )
    return data.map_partitions(function, meta=function(no_rows(data)))
