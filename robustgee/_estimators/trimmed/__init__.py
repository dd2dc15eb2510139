"""Trimmed GEE (Herawati and Nisa, 2017)."""
