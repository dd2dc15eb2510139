"""The tables, figures and words of a paper."""
