# %% [markdown]
# # Disease counts by area
#
# Are there parts of Ohio in which lung cancer kills more people than the year and the sex explain?
# The data are the deaths in its 88 counties in 1968, 1978 and 1988, from the R package geodaData.
#
# ## A Poisson regression
#
# The offset makes this a model of the death rate. The year and the sex are controls, so all pieces
# share their coefficients, and only the baseline rate may differ from region to region.

# %%
import segreg

ohio = segreg.datasets.load_ohio()
formula = "deaths ~ shared(C(year) + sex) + offset(np.log(pop)) | seg(x, y)"
result = segreg.fit(formula, ohio, family="poisson")
print(result.summary())

# %% [markdown]
# The fit has tried a random effect for each county, a smooth spatial field and extra variation in
# each count, and has kept those that the data support. This is the usual model of disease mapping.
# It finds no border: risk varies from county to county, but not by region. The rate ratios are what
# a paper would report:

# %%
ratios = result.tidy(conf_int=True, exponentiate=True).set_index("term").drop("Intercept")
print(ratios[["estimate", "conf_low", "conf_high"]].round(2))

# %% [markdown]
# ## The map of risk
#
# Each county's own effect is on the log scale, so 0.1 is a rate about 10% above that of a typical
# county. The effects of small counties are shrunk toward 0.

# %%
result.plot("field")

# %% [markdown]
# ## If the counts were independent
#
# `correlation=None` takes the six counts of a county for six independent pieces of evidence,
# although they share the county's own risk. Its map looks like a finding, but is only that mistake.

# %%
plain = segreg.fit(formula, ohio, family="poisson", correlation=None)
print(plain.n_pieces, "pieces")
plain.plot()
