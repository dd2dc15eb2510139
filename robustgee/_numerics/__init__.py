"""Numerical tools on plain arrays. Nothing here knows about subjects or models."""
