"""The results of an ordinal fit, with the checks that only such a fit has."""
