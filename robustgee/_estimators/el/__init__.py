"""Empirical likelihood (Fan and Xu, 2018)."""
