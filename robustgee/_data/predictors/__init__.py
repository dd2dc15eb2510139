"""Linear and nonlinear predictors, as functions of the parameters and of the working coefficients."""
