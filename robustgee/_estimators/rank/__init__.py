"""Rank-based GEE (Cucos, 2002)."""
