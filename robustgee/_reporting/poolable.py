"""Whether some fits are of one model to several imputations of one data set, as Rubin's rules assume."""

import inspect
import re
from collections import Counter
from dataclasses import fields

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.dataset import IMPUTED, Dataset, RandomTerms
from robustgee._estimators.specification import Specification
from robustgee._messages import listing
from robustgee.cov_struct import WorkingStructure

# These fields of a specification are described in other ways, or are no options of the user's.
_NOT_OPTIONS = ("family", "structure", "mean", "within", "allows_for_few")
# The address in the text of a function, which differs between two equal functions.
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# Imputations that typically differ in this many rows do not coincide by chance.
_MANY_IMPUTED = 20
# The weights of imputed rows are read from at most so many fits.
_MOST_LOOKED_AT = 50
# They have been taken for outliers if their mean weight is this far under that of the others, and by so many standard
# errors. A row under the last weight is an outlier itself.
_MATERIAL_LOSS = 0.02
_CLEAR = 3.0
_REJECTED = 0.1

_SAME_MODEL = "Fit the same model to each data set, and give its factors the same levels."
_SAME_ROWS = (
    "Each fit must use the same rows. Leave out any data set that still has missing values, such as imputation 0 of a "
    "long export, and choose any subset by columns that are not imputed."
)
# What the fits must share in order to have the same rows.
_ROWS = "rows"


def check_poolable(analyses: list[Analysis]) -> None:
    """Raise unless the fits are of one model to the same rows, and have all converged."""
    descriptions = [_description(analysis) for analysis in analyses]
    for feature in dict.fromkeys(feature for description in descriptions for feature in description):
        remedy = _SAME_ROWS if feature == _ROWS else _SAME_MODEL
        _require_same(feature, [description.get(feature, "none") for description in descriptions], remedy)
    _check_subjects(analyses)
    first, *others = analyses
    if not all(_same_columns(first, other) for other in others):
        raise ValueError(
            "A term such as a spline or standardize() learns different columns from each imputed data set, so "
            "their coefficients cannot be averaged. Fix its knots or centre in the formula."
        )
    failed = [position for position, analysis in enumerate(analyses) if not analysis.estimates.converged]
    if failed:
        raise ValueError(
            f"Some of the fits did not converge, and cannot be pooled: those at the positions {failed}. Raise maxiter, "
            "or simplify the model."
        )


def _odd_one(values: list[str] | list[int]) -> tuple[int, int] | None:
    """The position of the first value that is not the commonest, and that of the commonest. None if all are equal."""
    counts = Counter(values)
    if len(counts) == 1:
        return None
    usual = max(range(len(values)), key=lambda position: counts[values[position]])
    odd = next(position for position, value in enumerate(values) if value != values[usual])
    return odd, usual


def _naming(odd: int, usual: int) -> str:
    other = "the first" if usual == 0 else f"fit {usual}"
    return f"Fit {odd} (counting from 0) differs from {other}"


def _require_same(feature: str, values: list[str], remedy: str) -> None:
    positions = _odd_one(values)
    if positions is not None:
        odd, usual = positions
        raise ValueError(f"{_naming(odd, usual)} in its {feature}: {values[odd]}, against {values[usual]}. {remedy}")


def _description(analysis: Analysis) -> dict[str, str]:
    """In words, everything that fits must have in common. The values of weights and offsets may be imputed."""
    study = analysis.study
    dataset = study.dataset
    specification = study.specification
    estimates = analysis.estimates
    n_subjects = dict(analysis.report.right)["No. clusters:"]
    return {
        "estimator": specification.function,
        "response": analysis.report.left[0][1],
        "family": _family(analysis),
        _ROWS: f"{estimates.n_rows} rows of {n_subjects} subjects",
        "coefficients": listing(study.names, len(study.names)),
        "constraints": listing(analysis.constraints, len(analysis.constraints)) or "none",
        "nonlinear mean": "none" if specification.mean is None else type(specification.mean).__name__,
        "random effects": "none" if dataset.random is None else _random_effects(dataset.random),
        "working structure": _structure(specification.structure),
        "levels within subjects": str(len(dataset.level_labels)),
        **_options(specification),
        "offset": _argument(dataset, "offset"),
        "exposure": _argument(dataset, "exposure"),
        "weights": "none" if dataset.weights is None else "given",
        "var_weights": "none" if dataset.var_weights is None else "given",
        "column of scale_by or cov_by": "none" if dataset.scale_labels is None else repr(dataset.scale_labels.name),
        "time": "given" if dataset.has_time else "none",
        "dropout model": "none" if estimates.dropout is None else repr(estimates.dropout.formula),
        "dep_updates": str(analysis.options.dep_updates),
        "reml": str(analysis.options.reml),
        "cov_type": analysis.covariance.name,
    }


def _random_effects(random: RandomTerms) -> str:
    """The names of the random effects, with those that are correlated in one pair of brackets."""
    blocks: dict[int, list[str]] = {}
    for name, block in zip(random.names, random.blocks, strict=True):
        blocks.setdefault(block, []).append(name)
    return " + ".join(sorted(f"({', '.join(names)})" for names in blocks.values()))


def _family(analysis: Analysis) -> str:
    """The family, its link, and any parameter that the user fixed."""
    choice = analysis.study.specification.family
    text = f"{analysis.study.law.name} with the {type(choice.family.link).__name__} link"
    for parameter in ("alpha", "var_power"):
        if hasattr(choice.family, parameter) and not choice.estimates_parameter:
            text += f" and {parameter}={getattr(choice.family, parameter):g}"
    return text


def _structure(structure: WorkingStructure) -> str:
    """The structure's class, and the settings that its constructor took."""
    names = [name for name in inspect.signature(type(structure)).parameters if name != "dep_params"]
    values = {name: getattr(structure, name) for name in names if hasattr(structure, name)}
    settings = [f"{name}={value!r}" for name, value in values.items() if isinstance(value, str | int | float)]
    return f"{type(structure).__name__}({', '.join(settings)})"


def _options(specification: Specification) -> dict[str, str]:
    """The estimator's own options, such as its norm."""
    names = [field.name for field in fields(specification) if field.name not in _NOT_OPTIONS]
    return {name: _ADDRESS.sub("", repr(getattr(specification, name))) for name in names}


def _argument(dataset: Dataset, role: str) -> str:
    """Whether an offset or an exposure was given, and the name of its column if it has one."""
    if getattr(dataset, role) is None:
        return "none"
    if role in dataset.sources:
        return repr(dataset.sources[role])
    return "an array"


def _check_subjects(analyses: list[Analysis]) -> None:
    """Raise if fits with equally many rows are of different subjects. That cannot be seen after ``remove_data()``."""
    if any(analysis.solved is None for analysis in analyses):
        return
    positions = _odd_one([_digest_of_subjects(analysis) for analysis in analyses])
    if positions is not None:
        raise ValueError(f"{_naming(*positions)} in its subjects, or in their numbers of rows. {_SAME_ROWS}")


def _digest_of_subjects(analysis: Analysis) -> int:
    """A number that stands for the subjects' labels and sizes, whatever their order and the labels' type of number."""
    labels = analysis.study.dataset.subject_labels.tolist()
    return hash(frozenset(zip(labels, analysis.fit.panel.sizes.tolist(), strict=True)))


def _same_columns(first: Analysis, other: Analysis) -> bool:
    """Whether both designs turn the same rows into the same columns, as far as the first rows of the data show."""
    first_design = first.study.dataset.design
    other_design = other.study.dataset.design
    if first_design is None or other_design is None or first_design.frame.equals(other_design.frame):
        return True
    sample = first_design.frame[:20]
    try:
        first_matrix, _ = first_design.rows(sample)
        other_matrix, _ = other_design.rows(sample)
    except ValueError:  # The rows are outside the other design's knots.
        return False
    return np.allclose(first_matrix, other_matrix, rtol=1e-9, atol=1e-12, equal_nan=True)


def repeats(analyses: list[Analysis]) -> str | None:
    """The warning that all the fits are identical, or that two are although chance cannot explain it."""
    estimates = np.array([analysis.estimates.params for analysis in analyses])
    # The same data in another order give estimates that differ by rounding, which is far less than this.
    tolerance = 1e-9 * analyses[0].bse
    is_same = (np.abs(estimates[:, None] - estimates) <= tolerance).all(axis=2)
    remedy = (
        "MICEData.next_sample() returns the same frame each time, so copy each sample with .copy(), or fit it before "
        "drawing the next. A scenario's impute() draws only the response that was fitted, so compute the outcome from "
        "that column."
    )
    if is_same.all() and _are_same_data(analyses):
        return (
            f"The {len(analyses)} fits are identical, so the standard errors are those of a single imputation. They "
            f"are too small unless the model uses no imputed value. {remedy}"
        )
    for first, second in np.argwhere(np.triu(is_same, k=1))[:1]:
        if _are_same_data([analyses[first], analyses[second]]) and _differs_much(analyses[first], analyses):
            return (
                f"The fits {first} and {second} (counting from 0) are identical, so an imputation counts twice and the "
                f"standard errors may be too small. {remedy}"
            )
    return None


def _are_same_data(analyses: list[Analysis]) -> bool:
    """Whether fits with equal estimates have equal errors too. A median can stay the same under different data."""
    return all(np.allclose(analysis.bse, analyses[0].bse, rtol=1e-9, atol=0) for analysis in analyses)


def _differs_much(repeated: Analysis, analyses: list[Analysis]) -> bool:
    """Whether the data sets that differ from the repeated one typically do so in many rows."""
    if any(analysis.solved is None for analysis in analyses):
        return False
    rows = _row_digests(repeated)
    n_differing = np.array([(~np.isin(_row_digests(analysis), rows)).sum() for analysis in analyses])
    return bool(n_differing.any() and np.median(n_differing[n_differing > 0]) >= _MANY_IMPUTED)


def _row_digests(analysis: Analysis) -> np.ndarray:
    """A number for each row that stands for its subject, visit, response and covariates."""
    dataset = analysis.study.dataset
    table = pd.DataFrame(np.column_stack([dataset.subject, dataset.visit, dataset.endog, dataset.exog]))
    return pd.util.hash_pandas_object(table, index=False).to_numpy()


def rejected_imputations(analyses: list[Analysis]) -> str | None:
    """The warning that robust fits have taken imputed values for outliers, if the data mark which those are."""
    if any(analysis.solved is None for analysis in analyses):
        return None
    imputed = []
    observed = []
    for analysis in analyses[:_MOST_LOOKED_AT]:
        frame = analysis.study.dataset.frame
        if frame is None or IMPUTED not in frame or frame[IMPUTED].dtype != bool:
            return None
        weights = analysis.study.by_row(analysis.fit.solution.weights)
        imputed.append(weights[frame[IMPUTED]])
        observed.append(weights[~frame[IMPUTED]])
    of_imputed = np.concatenate(imputed)
    of_observed = np.concatenate(observed)
    if not (len(of_imputed) and len(of_observed)):
        return None
    # Outliers among the observed rows must not hide the loss, so those are taken without the rejected ones.
    usual = of_observed[of_observed > _REJECTED].mean()
    loss = usual - of_imputed.mean()
    if loss < max(_MATERIAL_LOSS, _CLEAR * of_imputed.std() / np.sqrt(len(of_imputed))):
        return None
    return (
        f"The fits take imputed values for outliers: their mean weight is {of_imputed.mean():.2f}, against {usual:.2f} "
        "for ordinary observed ones. That undoes any shift that was imputed. Fit the completed data with "
        "norm='least_squares', or call marginal_means on the scenario itself."
    )
