"""From nuisances to the scores of a bound, and from scores to estimates and intervals."""
