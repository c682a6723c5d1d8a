# %% [markdown]
# # Boston housing: the tour
#
# Does a room add the same to a house's value all over Boston? The data are 506 census tracts of
# 1970 (Harrison and Rubinfeld; coordinates by Gilley and Pace). `medv` is the median value in
# thousands of dollars, capped at 50; `rm` is rooms per dwelling, `crim` the crime rate, and
# `ptratio` pupils per teacher.
#
# ## One OLS

# %%
import statsmodels.formula.api as smf

import segreg

boston = segreg.datasets.load_boston()
ols = smf.ols("medv ~ rm + crim + ptratio", boston).fit()
print(ols.params.round(2).to_dict(), f"R-squared: {ols.rsquared:.2f}")

# %% [markdown]
# ## The same model in rectangles
#
# Add the coordinates after a bar. The number of pieces is chosen from the data. Here the summary is
# held to the three largest.

# %%
formula = "medv ~ rm + crim + ptratio | seg(lat, lon)"
result = segreg.fit(formula, boston)
print(result.summary(max_pieces=3))

# %% [markdown]
# Each piece has a rule, and the table that `lm` would give on its rows. The lines below them
# concern the whole model; [Reading the summary](../summary.md) explains each. The R-squared is
# that of the training rows, which also chose the rectangles.
#
# The warning is worth heeding: neighbouring tracts share more than these three regressors, so the
# smallest pieces may be no more than that. The last section allows for it.
#
# The structure test allows for the search, though not for such dependence.
# It rejects a single linear model:

# %%
print(result.structure_test())

# %% [markdown]
# ## Maps
#
# The default map colours each piece by its mean response. `"coef"` colours it by a coefficient.

# %%
result.plot()
result.plot("coef", term="rm")
print(result.rectangles.join(result.params["rm"]).round(3))

# %% [markdown]
# In the large outer pieces a room goes with 8,000 dollars or more. In the cheap pieces at the
# centre the slope is far smaller. The forest plot shows how well each is known.

# %%
result.plot("forest")

# %% [markdown]
# ## A piece is a statsmodels fit

# %%
largest = result.pieces[result.rectangles["nobs"].idxmax()]
print(largest)
print(largest.ols.t_test("rm = 7"))

# %% [markdown]
# ## Diagnostics

# %%
print(result.diagnostics())
result.plot("residuals")

# %% [markdown]
# Some rows have high leverage in their small pieces, so those pieces' slopes rest on few tracts.
#
# ## Would the same pieces come back?
#
# `stability()` refits on 50 subsamples, and gives each piece's mean overlap with its best match.

# %%
print(result.stability()["jaccard"].round(2).tolist())

# %% [markdown]
# A clear piece scores above 0.9, and none of these comes close. With 506 tracts, many sets of
# rectangles fit about equally well. So report the pattern that they agree on, which is that rooms
# count for less at the centre, and do not read much into any one border.
#
# ## Honest intervals
#
# The intervals above take the rectangles as given. With `honest=True`, half of the rows choose the
# rectangles and the other half estimate in them. Half the rows find fewer pieces, and the
# intervals are for each piece's best linear fit.

# %%
honest = segreg.fit(formula, boston, honest=True)
limits = honest.conf_int().xs("rm", level="term").round(1)
print(limits.assign(rule=[piece.rule for piece in honest.pieces]).to_string())

# %% [markdown]
# ## Prediction
#
# The second tract has a crime rate far beyond any in its piece. The guard moves its prediction
# toward the one-piece slopes, and its interval says that little is known.

# %%
new = {"lat": 42.3, "lon": -71.15, "rm": 6.5, "ptratio": 16, "crim": [0.1, 5]}
print(result.predict(new, interval="prediction").round(1))
print("Unguarded:", result.predict(new, guard=False).round(1).tolist())

# %% [markdown]
# ## Allowing for the neighbours
#
# `correlation="auto"` [models the errors' dependence](../correlation.md). Some pieces go, and the
# warning with them. The answer stays: a room is worth much in the suburbs, and at the centre its
# value cannot be told from zero.

# %%
spatial = segreg.fit(formula, boston, correlation="auto")
print(spatial, spatial.correlation, sep="\n")
spatial.plot("coef", term="rm")
