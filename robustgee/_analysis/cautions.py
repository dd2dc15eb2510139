"""Everything about a fit that its user must not miss."""

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from robustgee._analysis.study import StudyFit
from robustgee._messages import listing
from robustgee.exceptions import RobustGEEWarning

Caution = tuple[str, type[Warning]]

# A fitted mean this near the edge of its range has run there.
_EDGE = 1e-6
# A coefficient rests on one subject if that subject alone determines this share of its variance.
_HIDDEN_SHARE = 0.01


def cautions(fit: StudyFit) -> list[Caution]:
    dataset, names = fit.study.dataset, fit.study.names
    solution, panel, found = fit.solution, fit.panel, list[Caution]()
    if not solution.converged:
        law = fit.solver.law
        found.append(
            (
                f"The fit did not converge in {solution.n_iter} iterations, so do not report it. Raise "
                "maxiter, or simplify the model or the working structure.",
                ConvergenceWarning,
            )
        )
        if law.discrete and law.room(solution.mean).min() < _EDGE:
            found.append(
                (
                    "Separation: some fitted means have reached the edge of their range, so a coefficient "
                    "has no finite estimate. Merge or drop the category whose responses are all alike.",
                    PerfectSeparationWarning,
                )
            )
    found += [(message, RobustGEEWarning) for message in solution.cautions]
    if saturated := fit.leverage.saturated():
        whitened = panel.predictor.basis @ fit.leverage.root
        hidden = ((whitened @ np.column_stack([directions for _, directions in saturated])) ** 2).sum(axis=1)
        affected = [
            name for name, flag in zip(names, hidden > _HIDDEN_SHARE * (whitened**2).sum(axis=1), strict=True) if flag
        ]
        subjects = listing(dataset.subject_labels[[subject for subject, _ in saturated]])
        found.append(
            (
                f"The standard error of {listing(affected) or 'a contrast'} cannot be trusted: it rests on "
                f"one subject only ({subjects}), as when a category is seen in one subject. Merge that "
                "category with another.",
                RobustGEEWarning,
            )
        )
    return found + [(message, RobustGEEWarning) for message in fit.study.specification.cautions(panel, solution)]
