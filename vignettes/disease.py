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
# What is left of the risk is on the log scale, so 0.1 is a rate about 10% above that of a typical
# county. The values of small counties are shrunk toward those of their neighbours.

# %%
result.plot("field")
