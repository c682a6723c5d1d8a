# %% [markdown]
# # Cases and exposure
#
# Where is a disease more common than the population explains? Here the truth is known. There are
# 1,500 simulated districts of very different sizes. The rate is 2 cases in 1,000 people, rises with
# deprivation, and doubles in the north-east.

# %%
import numpy as np
import pandas as pd

import segreg

rng = np.random.default_rng(0)
districts = pd.DataFrame({"lon": rng.uniform(5, 15, 1500), "lat": rng.uniform(47, 55, 1500)})
districts["people"] = rng.lognormal(7.5, 0.8, 1500).round()
districts["deprivation"] = rng.normal(size=1500)
north_east = (districts["lon"] > 11) & (districts["lat"] > 52)
rate = 0.002 * np.exp(0.3 * districts["deprivation"]) * (1 + north_east)
districts["cases"] = rng.poisson(rate * districts["people"])

# %% [markdown]
# ## The fit
#
# The offset makes this a model of the rate. Deprivation is a control, so all pieces share it.

# %%
formula = "cases ~ shared(deprivation) + offset(np.log(people)) | seg(lon, lat)"
result = segreg.fit(formula, districts, family="poisson")
print(result.summary())
result.plot("coef", term="Intercept")

# %% [markdown]
# A corner takes three rectangles, so two of them have the same rate. In cases per 1,000 people, at
# average deprivation:

# %%
limits = result.conf_int().xs("Intercept", level="term")
print((1000 * np.exp(limits.assign(rate=result.params["Intercept"]))).round(2))

# %% [markdown]
# ## A new district
#
# The interval is for its count of cases.

# %%
new = {"lon": [8, 13], "lat": [49, 54], "deprivation": 0, "people": 10_000}
print(result.predict(new, interval="prediction").round(1))

# %% [markdown]
# ## When counts vary too much
#
# Real cases come in clusters. Now each one brings up to four more, and Poisson's variance is too
# small. The fit invents pieces, and the summary says why.

# %%
districts["cases"] = [rng.integers(1, 6, count).sum() for count in districts["cases"]]
poisson = segreg.fit(formula, districts, family="poisson")
summary = str(poisson.summary())
print(poisson.n_pieces, "pieces")
print(summary[summary.index("Note:") :].split("\n\n")[0])

# %% [markdown]
# With the dispersion estimated, the corner is all that is left.

# %%
quasi = segreg.fit(formula, districts, family="quasipoisson")
print([piece.rule for piece in quasi.pieces], f"Dispersion: {quasi.sigma**2:.1f}", sep="\n")
