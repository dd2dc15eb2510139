"""The reference grid: the rows over which predictions are averaged into marginal means."""
