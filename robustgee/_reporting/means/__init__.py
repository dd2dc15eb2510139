"""Marginal means and their contrasts: how they are computed, what they are called, and their public tables."""
