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
# Add the coordinates after a bar. The number of pieces is chosen from the data.

# %%
formula = "medv ~ rm + crim + ptratio | seg(lat, lon)"
result = segreg.fit(formula, boston)
print(result.summary())

# %% [markdown]
# Each piece has a rule and a table of coefficients. The lines below them concern the whole model;
# [Reading the summary](../summary.md) explains each. The R-squared is that of the training rows,
# which also chose the rectangles.
#
# Neighbouring tracts share more than these three regressors, and a patch of like errors could pass
# for a region. The fit has found that dependence and [allowed for it](../correlation.md), both in
# choosing the pieces and in their standard errors.
#
# The structure test allows for it too, and for the search. It rejects a single linear model:

# %%
print(result.structure_test())

# %% [markdown]
# ## Maps
#
# The default map colours each piece by its mean response. `"coef"` colours it by a coefficient.

# %%
result.plot()
result.plot("coef", term="rm")
print(result.rectangles.round(3), result.params.round(2), sep="\n\n")

# %% [markdown]
# In the suburbs a room goes with 6,000 to 10,000 dollars. At the centre the slope is far smaller,
# and in three pieces it cannot be told from zero. The forest plot shows how well each is known.

# %%
result.plot("forest")

# %% [markdown]
# ## A piece has a statsmodels fit
#
# It is the OLS of the piece's rows, which takes them as independent.

# %%
largest = result.pieces[result.rectangles["nobs"].idxmax()]
print(largest)
print(largest.ols.summary(slim=True))

# %% [markdown]
# ## Sigma and the bound
#
# `sigma` is the errors' standard deviation. The bound is the paper's rate for the mean squared
# error against the true function, which is [no guarantee](../inference.md#the-bound).

# %%
print(f"sigma: {result.sigma:.2f}")
print(result.mse_bound())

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
# ## Prediction
#
# A prediction adds what the tract's neighbours say of its error. The second tract has a crime rate
# far beyond any in its piece. The guard moves its prediction toward the one-piece slopes, and its
# interval says that little is known.

# %%
new = {"lat": 42.1, "lon": -71.0, "rm": 6.5, "ptratio": 16, "crim": [0.1, 30]}
print(result.predict(new, interval="prediction").round(1))
print("Unguarded:", result.predict(new, guard=False).round(1).tolist())
