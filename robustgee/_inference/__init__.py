"""Covariances, tests, resampling and influence, each written once for every solver's Solution."""
