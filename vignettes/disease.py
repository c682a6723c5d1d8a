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
plain = segreg.fit(formula, ohio, family="poisson")
print(plain.n_pieces, "pieces")
plain.plot()

# %% [markdown]
# That looks like a finding, but it rests on an assumption. The fit takes the six counts of a county
# for six independent pieces of evidence, although each county has a risk of its own that they all
# share. The summary warns of this, and says what to try:

# %%
summary = str(plain.summary())
print(summary[summary.index("Warning") :].split("\n\n")[0])

# %% [markdown]
# ## Allowing for each county's own risk
#
# `correlation="auto"` tries a random effect for each county, a smooth spatial field, and extra
# variation in each count, and keeps those that the data support. This is the usual model of disease
# mapping.

# %%
result = segreg.fit(formula, ohio, family="poisson", correlation="auto")
print(result.summary())

# %% [markdown]
# No border is left. Risk varies from county to county, but not by region. The rate ratios are what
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
