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
# Rows of one storm are six hours apart, so their errors are alike. Taken as independent, every
# run of them looks like a region:

# %%
formula = "wind ~ deficit | seg(lat, lon, time)"
print(segreg.fit(formula, earlier, correlation=None))

# %% [markdown]
# The default would fit a field over the three coordinates. Here we know more, so we say how the
# errors are alike: over time, within each storm.

# %%
result = segreg.fit(formula, earlier, correlation="field(time, by=storm)")
print(result.summary())
result.plot("coef", term="deficit")
result.plot("forest")

# %% [markdown]
# What is left is latitude. A millibar of deficit goes with 1.2 knots below 42 degrees and with
# less further north. Nothing changes with longitude or time. A storm's errors fade over a few days.
#
# The summary also says what this model misses. Each storm has something of its own slope, so the
# standard errors are clustered by storm. And different storms are a little alike where
# their tracks meet. A curve in the deficit fits as well as the cut, so the north may differ only
# in the deficits that it sees.
#
# ## How sure are the cuts?
#
# The intervals and the test both allow for the correlation.

# %%
print(result.cuts().to_string())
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
# The last pieces in time reach to infinity, so every later row has one. These storms are new to
# the model, so the field adds nothing to their predictions, and all its variance to the intervals.
# The file therefore needs none of the training rows.

# %%
result.save("storms.json", data=False)
model = segreg.load("storms.json")
predicted = model.predict(later, interval="prediction")
one_piece = segreg.fit(formula, earlier, max_pieces=1, correlation=None)

errors = pd.DataFrame({"pieces": predicted["fit"], "one OLS": one_piece.predict(later)})
print("RMSE in knots:", (errors.sub(later["wind"], axis=0).pow(2).mean() ** 0.5).round(2).to_dict())
covered = later["wind"].between(predicted["lower"], predicted["upper"]).mean()
print(f"The 95% prediction intervals cover {covered:.1%} of {len(later):,} later rows.")
