"""Robust growth curves (Satoh, Yanagihara and Kamo, 2010)."""
