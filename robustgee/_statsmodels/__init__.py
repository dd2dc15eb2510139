"""What statsmodels' classes lead users and other packages to expect, and what is switched off."""
