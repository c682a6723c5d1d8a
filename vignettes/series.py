# %% [markdown]
# # Steps and bends in one series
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
print(result.cuts()[["position", "lower", "upper", "jump"]].to_string())
result.plot()

# %% [markdown]
# There is one break, in the right week. The excursions are the field, whose true range is 43 days:

# %%
result.plot("field")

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
# ## A trend that bends
#
# When did the pace of global warming change? The data are NASA's annual anomalies of the global
# mean temperature, from 1880 to 2014. `continuous=True` makes the lines meet, which is called
# joinpoint or segmented regression. The slopes are in degrees per decade.

# %%
warming, formula = segreg.datasets.load_warming(), "anomaly ~ year | seg(year)"
trend = segreg.fit(formula, warming, continuous=True)
slopes = trend.tidy(conf_int=True).query("term == 'year'").set_index("piece")
per_decade = 10 * slopes[["estimate", "conf_low", "conf_high"]]
print(per_decade.round(2).assign(rule=[piece.rule for piece in trend.pieces]).to_string())
trend.plot()

# %% [markdown]
# Did warming pause after 1998? The search found no bend there. To test that date, give the bends
# with `cuts=`, and compare the last two slopes. They cannot be told apart, although the date was
# picked by eye from these same data.

# %%
bends = {"year": [*trend.cuts()["position"], 1998]}
paused = segreg.fit(formula, warming, continuous=True, cuts=bends)
print(paused.compare("year").tail(1).round(3).to_string(index=False))
