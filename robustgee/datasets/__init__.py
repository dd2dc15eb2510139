"""Two public data sets, and a simulator."""

from importlib import resources as _resources

import pandas as _pd

from robustgee.datasets._simulate import simulate

__all__ = ["load_dental", "load_epilepsy", "simulate"]


def _load(name: str) -> _pd.DataFrame:
    with (_resources.files(__name__) / name).open() as file:
        return _pd.read_csv(file)


def load_dental() -> _pd.DataFrame:
    """Dental growth of 11 girls and 16 boys at ages 8, 10, 12 and 14.

    Columns: ``subject``, ``age``, ``male``, and ``distance`` in mm from the pituitary to the
    pterygomaxillary fissure. From Potthoff and Roy (1964), Biometrika 51, 313-326.
    """
    return _load("dental.csv")


def load_epilepsy() -> _pd.DataFrame:
    """Seizure counts of 59 patients in four two-week periods. Subject 49 is a known outlier.

    Columns: ``subject``, ``period``, ``progabide`` (1, or 0 for placebo), ``age``, ``baseline`` (the count in
    the eight weeks before) and ``seizures``. From Thall and Vail (1990), Biometrics 46, 657-671.
    """
    return _load("epilepsy.csv")
