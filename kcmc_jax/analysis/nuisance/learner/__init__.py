"""The default learner of a nuisance function, which needs no tuning. `stack` is its entry."""
