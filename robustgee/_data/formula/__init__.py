"""Formulas: their text, their evaluation by patsy or formulaic, and the design that results."""
