"""From fits to the tables of a paper: marginal means, contrasts, type III tests and ratios."""
