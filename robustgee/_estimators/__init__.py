"""One folder for each estimator, with its specification, solver and state; and what they share."""
