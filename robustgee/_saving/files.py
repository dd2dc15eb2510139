"""A model and its results as plain data, and back."""

from dataclasses import replace

import numpy as np

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.study import Study
from robustgee._data.formulas import variables
from robustgee._inference.cov_types import TYPES
from robustgee._inference.fit import Fit
from robustgee._messages import warn
from robustgee._saving import migrations, schema
from robustgee._saving.records import Saved
from robustgee._statsmodels.model import ModelSurface, study_of

__all__ = ["Saved", "pack_results", "pack_study", "unpack_results", "unpack_study"]


def pack_study(study: Study) -> Saved:
    """Of the caller's frame, only the columns that the model uses are saved."""
    dataset = study.dataset
    if dataset.design is not None and dataset.frame is not None:
        used = {*variables(dataset.design.formula), *dataset.design.frame, *dataset.sources.values()}
        dataset = replace(dataset, frame=dataset.frame[[name for name in dataset.frame.columns if name in used]])
    return {
        "format_version": schema.FORMAT,
        "specification": schema.SPECIFICATION.pack(study.specification),
        "dataset": schema.DATASET.pack(dataset),
        "missing": study.missing,
    }


def unpack_study(saved: Saved) -> Study:
    saved = migrations.current_model(saved)
    dataset = schema.DATASET.unpack(saved["dataset"])
    if dataset.frame is not None:
        dataset = replace(dataset, frame=dataset.frame.set_axis(dataset.index))
    return Study.of(schema.SPECIFICATION.unpack(saved["specification"]), dataset, saved["missing"])


def pack_results(model: ModelSurface, analysis: Analysis) -> Saved:
    staying = analysis.solved.panel.staying if analysis.solved else None
    return {
        "format_version": schema.FORMAT,
        "model": model,
        "dropout_design": None if staying is None else staying.design,
        "fit_options": schema.FIT_OPTIONS.pack(analysis.options),
        "resampling": schema.RESAMPLING.pack(analysis.resampling),
        "constraints": analysis.constraints,
        "anchored": analysis.solved is not None and analysis.solved.anchored,
        "estimates": schema.ESTIMATES.pack(analysis.estimates),
        "report": schema.REPORT.pack(analysis.report),
        "covariance": schema.COVARIANCE.pack(analysis.covariance),
        "df": analysis.df,
        "solution": schema.SOLUTION.pack(analysis.solved and analysis.solved.solution),
    }


def unpack_results(saved: Saved) -> tuple[ModelSurface, Analysis]:
    saved = migrations.current_results(saved)
    study, options = study_of(saved["model"]), schema.FIT_OPTIONS.unpack(saved["fit_options"])
    estimates, covariance = schema.ESTIMATES.unpack(saved["estimates"]), schema.COVARIANCE.unpack(saved["covariance"])
    fit = None
    if study.panel is not None:
        predictor = replace(study.panel.predictor, origin=estimates.origin, basis=estimates.basis)
        solver, panel = study.specification.solver(study.law, options), replace(study.panel, predictor=predictor)
        if study.dataset.dropout is not None:
            panel = panel.with_dropout(saved["dropout_design"], study.dataset.dropout.cap)
        solution = schema.SOLUTION.unpack(saved["solution"])
        fit = Fit(solver.settled(solution), panel, solution, anchored=saved["anchored"])
        _check_whole(fit)
        if not TYPES[covariance.name].large_sample:
            covariance = replace(covariance, leverage=fit.leverage)
    report = schema.REPORT.unpack(saved["report"])
    return saved["model"], Analysis(
        study=study,
        options=options,
        resampling=schema.RESAMPLING.unpack(saved["resampling"]),
        constraints=saved["constraints"],
        estimates=estimates,
        report=report,
        covariance=covariance,
        df=saved["df"],
        solved=fit,
    )


def _check_whole(fit: Fit) -> None:
    """Format 1 saved a family by its name alone, even if its link or variance had been changed."""
    law, solution = fit.law, fit.solution
    if law.is_linear and law.constant_spread:
        return
    same = np.allclose(law.family.link.inverse(fit.panel.predictor.value(solution.coef)), solution.mean, rtol=1e-6)
    if same and not (law.discrete or law.median_scale):
        same = np.allclose(law.spread(solution.mean, solution.scale), solution.spread, rtol=1e-6, atol=0)
    if not same:
        warn(
            "This file lacks the link, variance or mean function that was fitted. Its summary is right, but "
            "predictions and refits are not. Fit the model again."
        )
