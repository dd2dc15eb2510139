"""A simulated clinical trial, laid out as an analysis data set is."""

import numpy as np
import pandas as pd
from scipy import special

from robustgee._messages import whole_number

_WEEKS = np.array([2, 4, 6, 8])
# The mean change on placebo, what the drug adds to it, and the standard deviation, at each visit.
_ON_PLACEBO = np.array([-2.0, -3.5, -4.5, -5.0])
_EFFECTS = np.array([-0.8, -1.8, -2.6, -3.0])
_SPREADS = np.array([4.0, 5.0, 5.5, 6.0])
# This share of the values is recorded so many points off.
_WILD_SHARE = 0.015
_WILD_SIZE = 30.0


def simulate_trial(n_subjects: int = 240, seed: int = 0) -> pd.DataFrame:
    """Draw a trial of a drug against placebo, with the columns of an ADaM file.

    The score is lower on the drug, by 3 points at the last of four visits. Patients who do badly tend to leave, and
    about a fifth do. Of the values, 1.5% are recorded 30 points too high or too low.

    Parameters
    ----------
    n_subjects : int
        The number of patients, in the two arms together.
    seed : int
        The seed of the draws.

    Returns
    -------
    DataFrame
        A row for each patient and planned visit: ``USUBJID``, ``ARM``, ``SEX``, ``REGION``, the baseline ``BASE``, the
        visit as ``AVISIT`` and ``AVISITN``, and the change ``CHG``, which is missing after the patient has left.
        ``DCREASON`` is the reason for leaving.

    Examples
    --------
    >>> import robustgee as rg
    >>> rg.datasets.simulate_trial(10).shape
    (40, 9)
    """
    generator = np.random.default_rng(seed)
    shape = (whole_number("n_subjects", n_subjects, 2), len(_WEEKS))
    is_treated = np.arange(n_subjects)[:, None] % 2 == 1
    base = generator.normal(24, 4, (n_subjects, 1)).round()
    correlations = 0.4 + 0.6 * 0.7 ** np.abs(_WEEKS - _WEEKS[:, None])
    errors = generator.multivariate_normal(np.zeros(shape[1]), correlations, n_subjects, method="cholesky")
    change = _ON_PLACEBO + is_treated * _EFFECTS - 0.3 * (base - 24) + _SPREADS * errors
    change += (generator.random(shape) < _WILD_SHARE) * generator.choice([-_WILD_SIZE, _WILD_SIZE], shape)

    leaves = generator.random(shape) < special.expit(-2.5 + 0.8 * errors)
    is_seen = np.cumsum(leaves, axis=1) == leaves
    last_errors = errors[np.arange(n_subjects), is_seen.sum(axis=1) - 1]
    reasons = np.where(last_errors > 0, "Lack of efficacy", "Other").astype(object)
    reasons[is_seen[:, -1]] = None
    columns = {
        "USUBJID": np.arange(1, n_subjects + 1)[:, None],
        "ARM": np.where(is_treated, "Drug", "Placebo"),
        "SEX": generator.choice(["Female", "Male"], (n_subjects, 1)),
        "REGION": generator.choice(["Americas", "Asia", "Europe"], (n_subjects, 1)),
        "BASE": base,
        "AVISIT": np.char.add("Week ", _WEEKS.astype(str)),
        "AVISITN": _WEEKS,
        "CHG": np.where(is_seen, change.round(1), np.nan),
        "DCREASON": reasons[:, None],
    }
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})
