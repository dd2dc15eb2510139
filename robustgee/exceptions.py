"""The errors and warnings of robustgee. Both are also at its top level."""

__all__ = ["FitError", "RobustGEEWarning"]


class FitError(ValueError):
    """The data cannot support the fit that was asked for."""


class RobustGEEWarning(UserWarning):
    """A result was produced, but some part of it should not be trusted as it stands."""
