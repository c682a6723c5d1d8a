# %% [markdown]
# # Storms in space and time
#
# The lower a storm's central pressure, the stronger its wind. Is that relation the same across the
# Atlantic, and across five decades? The data are NOAA's HURDAT2 tracks, from the R package dplyr.
# To adapt this script, change the data and the formula.

# %%
import json
from pathlib import Path

import pandas as pd

import segreg

storms = segreg.datasets.load_storms()
storms["storm"] = storms["name"] + " " + storms["time"].dt.year.astype(str)  # Names are reused.
storms["deficit"] = 1013 - storms["pressure"]  # Millibars below the standard atmosphere.
earlier, later = storms[storms["time"] < "2016"], storms[storms["time"] >= "2016"]
print(f"{len(earlier):,} rows of {earlier['storm'].nunique()} storms to fit")

# %% [markdown]
# ## The fit
#
# Rows of one storm are six hours apart and far from independent. The search does not know that, and
# left to itself it returns hundreds of pieces:

# %%
formula = "wind ~ deficit | seg(lat, lon, time)"
print(segreg.fit(formula, earlier))

# %% [markdown]
# So ask for a few large pieces, and cluster the errors by storm. With `honest=True`, half of the
# storms choose the pieces and the other half estimate in them.

# %%
result = segreg.fit(
    formula,
    earlier,
    max_pieces=5,
    min_size=400,
    honest=True,
    cov_type="cluster",
    cov_kwds={"groups": "storm"},
)
print(result.summary())
result.plot("coef", term="deficit")
result.plot("forest")

# %% [markdown]
# The clearest difference is in the north. Since the mid-1980s, a millibar of deficit has gone with
# about 0.9 knots above 39 degrees, and with 1.3 to 1.4 below. The cut in time shows that the
# record changes. It cannot say whether the storms changed or the way that they were measured. The
# warning about dependence still stands, so these are five useful regions, not a count of regimes.
#
# ## How sure are the cuts?

# %%
print(result.cuts().to_string())

# %% [markdown]
# These intervals assume independent errors, so here they are too narrow: read them as the least
# uncertainty that there is. The structure test does respect the clusters, by resampling whole
# storms:

# %%
print(result.structure_test())

# %% [markdown]
# ## For a GIS
#
# Each piece becomes a polygon. Its span of time and its coefficients are properties.

# %%
collection = result.to_geojson()
Path("storm_pieces.geojson").write_text(json.dumps(collection))
print(json.dumps(collection["features"][0]["properties"], indent=2))

# %% [markdown]
# ## A saved model on later storms
#
# The last pieces in time reach to infinity, so every later row has one.

# %%
result.save("storms.json")
model = segreg.load("storms.json")
predicted = model.predict(later, interval="prediction")
one_piece = segreg.fit(formula, earlier, max_pieces=1)

errors = pd.DataFrame({"pieces": predicted["fit"], "one piece": one_piece.predict(later)})
print("RMSE in knots:", (errors.sub(later["wind"], axis=0).pow(2).mean() ** 0.5).round(2).to_dict())
covered = later["wind"].between(predicted["lower"], predicted["upper"]).mean()
print(f"The 95% prediction intervals cover {covered:.1%} of {len(later):,} later rows.")

# %% [markdown]
# On these later storms the pieces predict somewhat better than one line, and the intervals cover a
# little less than they should.
