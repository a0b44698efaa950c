"""The paper's rule, a region of the covariates, and the search for the best one."""
