"""Turning a model and its results into plain data for a pickle, and back."""

from dataclasses import replace

import numpy as np

from robustgee._analysis.analysis import Analysis, Estimates
from robustgee._analysis.study import Study
from robustgee._data.dataset import IMPUTED, Dataset
from robustgee._data.formula.text import variables
from robustgee._estimators.specification import FitOptions, Specification
from robustgee._inference.covariance.cov_types import TYPES
from robustgee._inference.fit import Fit
from robustgee._messages import warn
from robustgee._saving import migrations, schema
from robustgee._saving.records import Saved
from robustgee._statsmodels.model import ModelSurface, study_of

__all__ = ["Saved", "pack_results", "pack_study", "unpack_results", "unpack_study"]


def with_used_columns(dataset: Dataset) -> Dataset:
    """The dataset with only those columns of the caller's frame that the model uses."""
    if dataset.design is not None and dataset.frame is not None:
        used = {*variables(dataset.design.formula), *dataset.design.frame, *dataset.sources.values()}
        for design in filter(None, dataset.random.designs if dataset.random else ()):
            used.update(design.frame)
        columns = [name for name in dataset.frame.columns if name in used or name == IMPUTED]
        dropped = dataset.dropped and replace(dataset.dropped, frame=dataset.dropped.frame[columns])
        dataset = replace(dataset, frame=dataset.frame[columns], dropped=dropped)
    return dataset


def pack_study(study: Study) -> Saved:
    """The saved form of a model."""
    return {
        "format_version": schema.FORMAT,
        "specification": schema.SPECIFICATION.pack(study.specification),
        "dataset": schema.DATASET.pack(with_used_columns(study.dataset)),
        "missing": study.missing,
    }


def unpack_study(saved: Saved) -> Study:
    """Rebuild a model's study from its saved form, in this format or any older one."""
    return Study.of(*unpack_inputs(saved))


def unpack_inputs(saved: Saved) -> tuple[Specification, Dataset, str]:
    """The specification, the dataset and the option ``missing``, not yet checked against each other."""
    saved = migrations.current_model(saved)
    dataset = schema.DATASET.unpack(saved["dataset"])
    if dataset.frame is not None:
        # A frame is saved without its index.
        dataset = replace(dataset, frame=dataset.frame.set_axis(dataset.index))
    specification = schema.SPECIFICATION.unpack(saved["specification"])
    return specification, dataset, saved["missing"]


def pack_results(model: ModelSurface, analysis: Analysis) -> Saved:
    """The saved form of results. After ``remove_data()`` there is no fit, and so no solution to save."""
    fit = analysis.solved
    dropout_design = None
    if fit is not None and fit.panel.staying is not None:
        dropout_design = fit.panel.staying.design
    return {
        "format_version": schema.FORMAT,
        "model": model,
        "dropout_design": dropout_design,
        "fit_options": schema.FIT_OPTIONS.pack(analysis.options),
        "resampling": schema.RESAMPLING.pack(analysis.resampling),
        "constraints": analysis.constraints,
        "anchored": fit is not None and fit.anchored,
        "estimates": schema.ESTIMATES.pack(analysis.estimates),
        "report": schema.REPORT.pack(analysis.report),
        "covariance": schema.COVARIANCE.pack(analysis.covariance),
        "df": analysis.df,
        "solution": None if fit is None else schema.SOLUTION.pack(fit.solution),
    }


def unpack_results(saved: Saved) -> tuple[ModelSurface, Analysis]:
    """Rebuild the model and the analysis from their saved form, in this format or any older one."""
    saved = migrations.current_results(saved)
    model = saved["model"]
    study = study_of(model)
    options = schema.FIT_OPTIONS.unpack(saved["fit_options"])
    estimates = schema.ESTIMATES.unpack(saved["estimates"])
    covariance = schema.COVARIANCE.unpack(saved["covariance"])
    fit = _unpack_fit(saved, study, options, estimates)
    if fit is not None:
        _warn_if_family_changed(fit)
        if TYPES[covariance.name].uses_leverage:
            # The degrees of freedom need the leverage, which is not saved.
            covariance = replace(covariance, leverage=fit.leverage)
    analysis = Analysis(
        study=study,
        options=options,
        resampling=schema.RESAMPLING.unpack(saved["resampling"]),
        constraints=saved["constraints"],
        estimates=estimates,
        report=schema.REPORT.unpack(saved["report"]),
        covariance=covariance,
        df=saved["df"],
        solved=fit,
    )
    return model, analysis


def _unpack_fit(saved: Saved, study: Study, options: FitOptions, estimates: Estimates) -> Fit | None:
    """Join the saved solution to the study's rows, without solving again. There is no fit if the rows were removed."""
    if study.panel is None:
        return None
    # The solution's coefficients are in the saved basis, which also holds any constraints.
    predictor = replace(study.panel.predictor, origin=estimates.origin, basis=estimates.basis)
    solver = study.specification.solver(study.law, options)
    panel = replace(study.panel, predictor=predictor)
    if study.dataset.dropout is not None:
        panel = panel.with_dropout(saved["dropout_design"], study.dataset.dropout.cap)
    solution = schema.SOLUTION.unpack(saved["solution"])
    return Fit(solver.settled(solution), panel, solution, anchored=saved["anchored"])


def _warn_if_family_changed(fit: Fit) -> None:
    """Warn if the loaded model does not reproduce the saved means and spreads.

    Format 1 saved a family by its name alone, even if its link or variance had been changed.
    """
    law = fit.law
    solution = fit.solution
    if not law.links_mean or (law.is_linear and law.constant_spread):
        return
    link = law.family.link
    agrees = np.allclose(link.inverse(fit.panel.predictor.value(solution.coef)), solution.mean, rtol=1e-6)
    if agrees and not (law.discrete or law.median_scale):
        agrees = np.allclose(law.spread(solution.mean, solution.scale), solution.spread, rtol=1e-6, atol=0)
    if not agrees:
        warn(
            "This file lacks the link, variance or mean function that was fitted. Its summary is right, but "
            "predictions and refits are not. Fit the model again."
        )
