"""The search for the root: its start, its rounds, and the steps in the variance parameters."""
