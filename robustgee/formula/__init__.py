"""The formula interface. Import it as ``import robustgee.formula.api as smf``."""
