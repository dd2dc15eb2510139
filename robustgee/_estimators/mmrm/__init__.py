"""The mixed model for repeated measures: the conditional fit with a covariance over the visits."""
