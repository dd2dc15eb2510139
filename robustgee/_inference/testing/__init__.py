"""Tests of hypotheses and of the model, and their reference distributions."""
