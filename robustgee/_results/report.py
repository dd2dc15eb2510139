"""What the summary says about a fit, and the cautions that are also raised as warnings."""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from robustgee._data.dataset import Dataset
from robustgee._inference.fit import Fit
from robustgee._messages import RobustGEEWarning, listing
from robustgee._results.tables import number

Caution = tuple[str, type[Warning]]


def cautions(fit: Fit, dataset: Dataset, names: list[str]) -> list[Caution]:
    """Everything about this fit that its user must not miss."""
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
        if law.discrete and law.room(solution.mean).min() < 1e-6:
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
        affected = [name for name, flag in zip(names, hidden > 0.01 * (whitened**2).sum(axis=1), strict=True) if flag]
        subjects = listing(dataset.subject_labels[[subject for subject, _ in saturated]])
        found.append(
            (
                f"The standard error of {listing(affected) or 'a contrast'} cannot be trusted: it rests on "
                f"one subject only ({subjects}), as when a category is seen in one subject. Merge that "
                "category with another.",
                RobustGEEWarning,
            )
        )
    return found


def facts(fit: Fit, dataset: Dataset, method: list[tuple[str, str]], family: Any) -> dict[str, Any]:
    """The parts of the summary that do not depend on the covariance, as plain text."""
    solution, sizes = fit.solution, fit.panel.sizes
    left = [
        (
            "Dep. Variable:",
            dataset.endog_name + ("" if dataset.modelled_level is None else f" = {dataset.modelled_level}"),
        ),
        *method,
        ("Family:", type(family).__name__),
        ("Link:", type(family.link).__name__),
        ("Dependence structure:", type(solution.structure).__name__),
    ]
    right = [
        ("No. Observations:", str(fit.panel.n_rows)),
        ("Rows dropped:", str(dataset.n_missing + dataset.n_weightless)),
        ("No. clusters:", str(len(sizes))),
        ("Min. cluster size:", str(sizes.min())),
        ("Max. cluster size:", str(sizes.max())),
        ("Mean cluster size:", f"{sizes.mean():.1f}"),
        ("Num. iterations:", str(solution.n_iter)),
        ("Converged:", "Yes" if solution.converged else "No"),
        ("Scale:", number(solution.scale)),
    ]
    notes = [_weights(fit, dataset), f"Working structure: {solution.structure.summary()}."]
    if solution.structure._orders_visits and not dataset.has_time:
        notes.append(
            "No time was given, so each subject's rows are taken as evenly spaced visits, in the data's order."
        )
    if fit.solver.law.is_gaussian:
        power = (
            f"; it varies as the mean to the power {solution.details['power']:.3f}"
            if "power" in solution.details
            else ""
        )
        notes.append(
            f"Scale is a variance. The residual standard deviation is {number(np.sqrt(solution.scale))}{power}."
        )
    dropped = [
        f"{count} with {why}"
        for count, why in ((dataset.n_missing, "missing values"), (dataset.n_weightless, "zero weight"))
        if count
    ]
    notes += [f"Rows dropped: {' and '.join(dropped)}."] * bool(dropped)
    return {"left": left, "right": right, "notes": notes}


def _weights(fit: Fit, dataset: Dataset) -> str:
    weights, n_rows = fit.solution.weights, fit.panel.n_rows
    reduced, halved = int((weights < 0.9).sum()), int((weights < 0.5).sum())
    if not reduced:
        return "Down-weighted: no row has a weight below 0.9."
    by_subject = fit.panel.means(weights)
    lowest = [subject for subject in np.argsort(by_subject.round(9), kind="stable")[:5] if by_subject[subject] < 0.995]
    named = ", ".join(f"{dataset.subject_labels[subject]} ({by_subject[subject]:.2f})" for subject in lowest)
    return (
        f"Down-weighted: {reduced} of {n_rows} rows ({reduced / n_rows:.1%}) have a weight below 0.9, and {halved} "
        f"below 0.5." + (f" Subjects with the lowest mean weight: {named}." if named else "")
    )
