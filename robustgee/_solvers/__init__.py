"""One solver per estimator. Each is a frozen set of options that maps a Panel to a Solution."""
