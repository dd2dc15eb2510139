"""The check of subjects that several columns identify, as ``groups=["site", "id"]`` does.

The fit takes each combination for an independent subject. A user may have meant nesting, or the sites may differ.
"""

import keyword
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import Study, StudyFit
from robustgee._checks.advice import takes_mixed_model
from robustgee._checks.limits import INLIER_LIMIT
from robustgee._inference.covariance.cov_types import Robust
from robustgee._inference.fit import Fit
from robustgee._messages import listing
from robustgee._numerics.groups import Groups
from robustgee._typing import Array

# The subjects of a site are clearly alike under this p-value, which leaves room for the other checks within 2% of
# clean fits.
_CLEAR = 0.01
# With fewer sites than this, tests that take the sites as the independent units do not hold their level.
_FEWEST_SITES = 10

# The units matter once allowing for them would multiply a standard error by this. A 5% test then rejects 10%.
_MATERIAL_FACTOR = 1.2


class _Sites(NamedTuple):
    """A way to gather the subjects into larger units: the columns that label those, and each subject's unit."""

    columns: list[str]
    #: The other columns that identify a subject.
    inner_columns: list[str]
    of_subject: Array

    @property
    def n_sites(self) -> int:
        return int(self.of_subject.max()) + 1

    @property
    def as_argument(self) -> str:
        """The columns as one would write them for ``groups``."""
        return repr(self.columns[0] if len(self.columns) == 1 else self.columns)


def alike_within_sites(fit: StudyFit) -> Cautions:
    """The subjects that share a value in some of the columns of ``groups`` are clearly alike."""
    study = fit.study
    candidates = list(_ways_to_gather(study.dataset.subject_labels))
    for sites in candidates:
        inflation = inflation_by_units(fit, sites.of_subject)
        is_clear = inflation.pvalues * len(candidates) < _CLEAR
        if not is_clear.any():
            continue
        # The intercept is seldom of interest, so it is named only if no other coefficient is affected.
        is_slope = is_clear & ~np.isin(study.names, ("Intercept", "const"))
        param = int(np.argmax(inflation.factors * (is_slope if is_slope.any() else is_clear)))
        yield Caution(
            f"Subjects with the same {sites.as_argument} are clearly alike, but the fit takes each combination of "
            f"{listing(sites.columns + sites.inner_columns)} for an independent subject. Standard errors are too "
            f"small: that of {study.names[param]!r} by a factor of about {inflation.factors[param]:.1f}.",
            _remedy(study, sites),
        )
        return


def _ways_to_gather(labels: pd.Index) -> Iterator[_Sites]:
    """The units of each leading run of the columns of ``groups``, outermost first, and then of each other column."""
    if not isinstance(labels[0], tuple) or set(map(type, labels)) != {tuple}:
        return
    parts = pd.DataFrame(labels.tolist(), dtype=object)
    n_columns = parts.shape[1]
    names = str(labels.name).split(", ")
    if len(set(names)) != n_columns:
        names = [f"column {position + 1} of groups" for position in range(n_columns)]
    leading_runs = [list(range(end)) for end in range(1, n_columns)]
    other_columns = [[position] for position in range(1, n_columns)]
    for positions in leading_runs + other_columns:
        of_subject = parts.groupby(positions, sort=False, dropna=False).ngroup().to_numpy()
        columns = [names[position] for position in positions]
        sites = _Sites(columns, [name for name in names if name not in columns], of_subject)
        if 1 < sites.n_sites < len(labels):
            yield sites


def _remedy(study: Study, sites: _Sites) -> str:
    """Make the sites the independent units, or give them fixed effects where the design allows that."""
    groups = f"groups={sites.as_argument}"
    as_units = f"use robust_gee with {groups} and cov_struct='exchangeable'"
    if study.dataset.dropout is not None:
        # A dropout model follows subjects, so its weights must come from this fit.
        as_units = f"use robust_gee with {groups}, cov_struct='independence', and this fit's dropout_weights as weights"
    elif (study.dataset.random is not None or takes_mixed_model(study)) and _are_columns_of_data(study, sites):
        outer = ":".join(map(_quoted, sites.columns))
        inner = ":".join(map(_quoted, sites.inner_columns))
        bars = f"(1 | {outer}) + (1 | {outer}:{inner})"
        as_mixed = f"robust_mixedlm with {bars} in the formula and no groups"
        if study.dataset.random is None:
            as_units += f", or {as_mixed}"
        else:
            as_units = f"use {as_mixed}, and write any slopes before the bars"
    as_units = f"To make those {sites.n_sites} units the independent ones, {as_units}."

    if not _can_have_fixed_effects(study, sites):
        return as_units
    as_fixed = f"To compare subjects within those units, add C({_quoted(sites.columns[0])}) to the formula."
    if sites.n_sites < _FEWEST_SITES:
        return as_fixed
    return f"{as_fixed} {as_units}"


def _quoted(name: str) -> str:
    """A column's name as a formula takes it."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})"


def _are_columns_of_data(study: Study, sites: _Sites) -> bool:
    """Whether a formula can name all the columns that identify a subject."""
    frame = study.dataset.frame
    return frame is not None and set(sites.columns + sites.inner_columns) <= set(frame.columns)


def _can_have_fixed_effects(study: Study, sites: _Sites) -> bool:
    """Whether the sites are one column that the formula lacks, and no covariate is constant within each site."""
    dataset = study.dataset
    design = study.linear_design
    name = sites.columns[0]
    if design is None or dataset.frame is None or len(sites.columns) > 1:
        return False
    if name not in dataset.frame.columns or name in design.frame.columns:
        return False
    site = sites.of_subject[dataset.subject]
    one_row_of_site = np.empty(sites.n_sites, dtype=int)
    one_row_of_site[site] = np.arange(len(site))
    varies_within_sites = (dataset.exog != dataset.exog[one_row_of_site[site]]).any(axis=0)
    is_constant = np.ptp(dataset.exog, axis=0) == 0
    return bool((varies_within_sites | is_constant).all())


class Inflation(NamedTuple):
    """For each parameter, the factor on its standard error if the units and not the subjects are independent."""

    factors: Array
    #: The p-values for a factor of 1, with Bonferroni's correction. They are 1 where the factor is too small to matter.
    pvalues: Array


def inflation_by_units(fit: Fit, unit: Array) -> Inflation:
    """Compare each parameter's sandwich variance over units with that over subjects. ``unit`` numbers each subject's.

    With ``u_i`` for the influence of subject i on the parameter, the variance over units is::

        Q = sum over units of (sum_i u_i)^2

    If the subjects are independent, Q has the mean ``sum_i u_i^2``, which is the variance over subjects. Its variance
    is ``2 sum u_i^2 u_j^2``, over the ordered pairs of different subjects in a unit. Q is referred to the scaled
    chi-square with those two moments. A fit that has a term for the units leaves Q small.

    That test finds units that differ in any coefficient, but has little power in small studies. So the subjects' mean
    residuals get an analysis of variance too, and the smaller p-value is doubled.
    """
    influences = Robust().influences(fit) @ fit.panel.predictor.basis.T
    lengths = np.linalg.norm(influences, axis=0)
    # Each column is scaled so that the mean of Q is 1. A parameter that constraints fix has no influences.
    influences = influences / np.where(lengths > 0, lengths, 1)

    units = Groups(unit, unit.max() + 1)
    ratios = (units.sums(influences) ** 2).sum(axis=0)
    squares = influences**2
    variances = 2 * ((units.sums(squares) ** 2).sum(axis=0) - (squares**2).sum(axis=0))

    factors = np.sqrt(ratios)
    matters = factors > _MATERIAL_FACTOR
    df = 2 / variances[matters]
    pvalues = np.ones(len(factors))
    by_parameter = len(factors) * special.chdtrc(df, df * ratios[matters])
    pvalues[matters] = 2 * np.minimum(by_parameter, _anova_pvalue(fit, units))
    return Inflation(factors, pvalues)


def _anova_pvalue(fit: Fit, units: Groups) -> float:
    """The p-value of the one-way F test between units, on each subject's mean of its clipped residuals."""
    panel = fit.panel
    solution = fit.solution
    levels = panel.means(np.clip(solution.marginal_residuals(panel), -INLIER_LIMIT, INLIER_LIMIT))
    unit_means = np.bincount(units.code, levels) / units.sizes
    df_between = units.count - 1
    df_within = panel.n_subjects - units.count
    between = units.sizes @ (unit_means - levels.mean()) ** 2 / df_between
    within = ((levels - unit_means[units.code]) ** 2).sum() / df_within
    return float(special.fdtrc(df_between, df_within, between / max(within, 1e-300)))
