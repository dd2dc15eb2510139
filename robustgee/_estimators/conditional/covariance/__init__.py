"""The covariance V of the responses, and the inverse of V with the variances that the weights add."""
