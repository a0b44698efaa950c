"""What is assumed: links, formula terms, parameters, covariates, regions, scenarios, priors."""
