"""What is assumed: the outcome's family, links, formula terms, priors and regions."""
