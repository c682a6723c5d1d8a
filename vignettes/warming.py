# %% [markdown]
# # The warming trend
#
# When did the pace of global warming change? A line that bends at unknown times is called a
# joinpoint, segmented or broken-line regression. The data are NASA's annual anomalies of the global
# mean temperature, from 1880 to 2014.
#
# ## The fit
#
# `continuous=True` makes the lines meet. A warm year tends to follow a warm year, and a run of them
# could pass for a bend, so the fit allows for that. There are no starting values, and the number of
# bends is chosen from the data.

# %%
import segreg

warming = segreg.datasets.load_warming()
result = segreg.fit("anomaly ~ year | seg(year)", warming, continuous=True)
print(result.summary())

# %% [markdown]
# ## Degrees per decade
#
# The intervals allow for the bends having been estimated, and for the correlation.

# %%
slopes = result.tidy(conf_int=True).query("term == 'year'").set_index("piece")
per_decade = 10 * slopes[["estimate", "conf_low", "conf_high"]]
print(per_decade.round(2).assign(rule=[piece.rule for piece in result.pieces]).to_string())

# %% [markdown]
# ## Did warming pause after 1998?
#
# The search found no bend there. To test that date, give the bends yourself with `cuts=`, and
# compare the last two slopes. The date was picked by eye from these same data, which favours
# finding a difference.

# %%
bends = [*result.cuts()["position"], 1998]
paused = segreg.fit("anomaly ~ year | seg(year)", warming, continuous=True, cuts={"year": bends})
print(paused.compare("year").tail(1).round(3).to_string(index=False))

# %% [markdown]
# The change in slope cannot be told from zero.
#
# ## The picture
#
# It shows the line with its 95% band, and the interval of each bend.

# %%
result.plot()
