"""A study, its fit and its covariance, as the records that models and results are views of."""
