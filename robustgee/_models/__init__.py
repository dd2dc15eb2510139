"""The model classes: each checks its options, builds the panel and calls a solver."""
