"""Random effects: their predictions, their variances, and tests of those."""
