"""The nuisance functions: the propensity and the outcome regression, cross-fitted."""
