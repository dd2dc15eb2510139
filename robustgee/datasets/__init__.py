"""Two public data sets, and two simulators."""

from importlib import resources as _resources

import pandas as _pd

from robustgee.datasets._simulate import simulate
from robustgee.datasets._trial import simulate_trial

__all__ = ["load_dental", "load_epilepsy", "simulate", "simulate_trial"]


def _load(name: str) -> _pd.DataFrame:
    with (_resources.files(__name__) / name).open() as file:
        return _pd.read_csv(file)


def load_dental() -> _pd.DataFrame:
    """Load the dental growth of 11 girls and 16 boys at ages 8, 10, 12 and 14.

    Returns
    -------
    DataFrame
        A row for each child at each age, with these columns:

        - ``subject``: the child.
        - ``age``: in years.
        - ``male``: 1 for a boy and 0 for a girl.
        - ``distance``: in mm, from the pituitary to the pterygomaxillary fissure.

    References
    ----------
    Potthoff and Roy (1964), Biometrika 51, 313-326.

    Examples
    --------
    >>> import robustgee as rg
    >>> dental = rg.datasets.load_dental()
    >>> dental.groupby("age").distance.mean().round(1).to_dict()
    {8: 22.2, 10: 23.2, 12: 24.6, 14: 26.1}
    """
    return _load("dental.csv")


def load_epilepsy() -> _pd.DataFrame:
    """Load the seizure counts of 59 patients in four two-week periods. Subject 49 is a known outlier.

    Returns
    -------
    DataFrame
        A row for each patient in each period, with these columns:

        - ``subject``: the patient.
        - ``period``: from 1 to 4.
        - ``progabide``: 1 for the drug and 0 for placebo.
        - ``age``: in years.
        - ``baseline``: the count in the eight weeks before the first period.
        - ``seizures``: the count in the period.

    References
    ----------
    Thall and Vail (1990), Biometrics 46, 657-671.

    Examples
    --------
    >>> import robustgee as rg
    >>> epilepsy = rg.datasets.load_epilepsy()
    >>> epilepsy.query("subject == 49").seizures.tolist()
    [102, 65, 72, 63]
    """
    return _load("epilepsy.csv")
