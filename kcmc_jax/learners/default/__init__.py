"""The default learner, which needs no tuning. `learner` is its entry."""
