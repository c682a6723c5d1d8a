# %% [markdown]
# # One time series
#
# A series that drifts up and down looks full of breaks. Which are real? Here the truth is known:
# ten years of weekly readings, with persistent noise, and a mean that rises by 3 in March 2021.

# %%
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import segreg

rng = np.random.default_rng(0)
data = pd.DataFrame({"week": pd.date_range("2015-01-04", periods=520, freq="W")})
noise = lfilter([0.5], [1, -0.85], rng.standard_normal(520)) + 0.3 * rng.standard_normal(520)
data["reading"] = 20 + 3 * (data["week"] >= "2021-03-01") + noise

# %% [markdown]
# ## The fit
#
# It finds that the errors persist, and allows for that.

# %%
formula = "reading ~ 1 | seg(week)"
result = segreg.fit(formula, data)
print(result.summary())
print(result.cuts().to_string())
result.plot()

# %% [markdown]
# There is one break, in the right week. The excursions are the field, whose true range is 43 days:

# %%
result.plot("field")

# %% [markdown]
# If the errors are taken as independent, each excursion becomes a piece:

# %%
plain = segreg.fit(formula, data, correlation=None)
print(plain)
plain.plot()

# %% [markdown]
# ## A forecast
#
# The field carries the last readings into the next weeks. It fades over a few ranges, and the
# interval widens to that of the piece alone.

# %%
ahead = pd.DataFrame({"week": data["week"].max() + pd.to_timedelta([7, 28, 364], "D")})
forecast = result.predict(ahead, interval="prediction")
forecast["piece alone"] = result.predict(ahead, field=False)
print(ahead.join(forecast.round(2)))

# %% [markdown]
# ## A real series
#
# The Nile's flow fell in 1898. Once that break is in the model, the years show no dependence, so
# the result is one OLS in each piece.

# %%
nile = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
print([piece.rule for piece in nile.pieces], nile.correlation)
