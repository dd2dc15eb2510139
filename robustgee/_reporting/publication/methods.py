"""The paragraph on methods, and the sentences of it that stand under a table."""

import sys

import numpy as np

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.report import REDUCED, own_effects_notes
from robustgee._data.formula.factors import stand_ins_for
from robustgee._data.formula.text import sides
from robustgee._estimators.words import Words
from robustgee._messages import warn

# A row under this weight has been set aside.
_SET_ASIDE = 0.1
# A column of numbers with more values than this is no code for the arms.
_MOST_ARMS = 10

#: Where each source that a paragraph may cite was published.
SOURCES = {
    "Barnard and Rubin, 1999": "Biometrika 86, 948-955",
    "Breslow and Clayton, 1993": "Journal of the American Statistical Association 88, 9-25",
    "Cantoni and Ronchetti, 2001": "Journal of the American Statistical Association 96, 1022-1030",
    "Carpenter, Roger and Kenward, 2013": "Journal of Biopharmaceutical Statistics 23, 1352-1371",
    "Cucos, 2002": "PhD thesis, Western Michigan University",
    "Fan and Xu, 2018": "Chinese Journal of Applied Probability and Statistics 34, 598-612",
    "Fay and Graubard, 2001": "Biometrics 57, 1198-1206",
    "Gill, 2000": "Statistics in Medicine 19, 975-987",
    "Herawati and Nisa, 2017": "Far East Journal of Mathematical Sciences 102, 645-654",
    "Jung and Therneau, 2002": "Regression analysis of longitudinal data based on M-estimates",
    "Kackar and Harville, 1984": "Journal of the American Statistical Association 79, 853-862",
    "Kauermann and Carroll, 2001": "Journal of the American Statistical Association 96, 1387-1396",
    "Kenward and Roger, 1997": "Biometrics 53, 983-997",
    "Koenker and Bassett, 1978": "Econometrica 46, 33-50",
    "Laird and Ware, 1982": "Biometrics 38, 963-974",
    "Liang and Zeger, 1986": "Biometrika 73, 13-22",
    "Mallinckrodt and others, 2008": "Drug Information Journal 42, 303-319",
    "Mancl and DeRouen, 2001": "Biometrics 57, 126-134",
    "McCullagh, 1980": "Journal of the Royal Statistical Society, Series B 42, 109-142",
    "Minka, 2001": "Uncertainty in Artificial Intelligence 17",
    "Morel, Bokossa and Neerchal, 2003": "Biometrical Journal 45, 395-409",
    "Robins, Rotnitzky and Zhao, 1995": "Journal of the American Statistical Association 90, 106-121",
    "Rubin, 1987": "Multiple Imputation for Nonresponse in Surveys",
    "Satoh, Yanagihara and Kamo, 2010": "A robust estimation method for a growth curve model with balanced design",
    "Satterthwaite, 1946": "Biometrics Bulletin 2, 110-114",
}
# For each cov_type, what completes "Standard errors are", and its source.
_ERRORS = {
    "robust": ("from the sandwich estimator", "Liang and Zeger, 1986"),
    "naive": ("model-based", ""),
    "satterthwaite": ("model-based", ""),
    "kenward_roger": ("model-based, with the Kenward-Roger adjustment", "Kenward and Roger, 1997"),
    "bias_reduced": ("from a bias-reduced sandwich estimator", "Mancl and DeRouen, 2001"),
    "kauermann_carroll": ("from a small-sample sandwich estimator (CR2)", "Kauermann and Carroll, 2001"),
    "kackar_harville": (
        "from a small-sample sandwich estimator (CR2) that allows for the estimated covariance",
        "Kauermann and Carroll, 2001; Kackar and Harville, 1984",
    ),
    "fay_graubard": ("from a small-sample sandwich estimator", "Fay and Graubard, 2001"),
    "morel_bokossa_neerchal": ("from a small-sample sandwich estimator", "Morel, Bokossa and Neerchal, 2003"),
    "jackknife": ("from the jackknife over subjects", ""),
    "bootstrap": ("from the bootstrap over subjects", ""),
}
# For each number that a row can be given: its field of the dataset, its argument, and the start of its sentence.
_GIVEN = (
    ("offset", "offset", "The offset was"),
    ("exposure", "exposure", "The exposure was"),
    ("weights", "weights", "The sampling weights were"),
    ("var_weights", "var_weights", "The variance weights were"),
    ("frequencies", "freq_weights", "The frequencies were"),
)


def _words(analysis: Analysis) -> Words:
    study = analysis.study
    return study.specification.in_words(study.dataset, analysis.fit.solution, analysis.options)


def _cited(text: str, source: str) -> str:
    """The text with its source in brackets, which it shares with any abbreviation at its end."""
    if not source:
        return text
    return f"{text[:-1]}; {source})" if text.endswith(")") else f"{text} ({source})"


def _model(analysis: Analysis, cites: bool) -> str:
    study = analysis.study
    dataset = study.dataset
    words = _words(analysis)
    terms = ", ".join(study.names) if dataset.design is None else " ".join(sides(dataset.design.formula)[1].split())
    response = analysis.report.left[0][1]
    sentences = [
        f"Estimates are from {_cited(words.model, words.source * cites)} for {response}, with the terms {terms}."
    ]
    link = type(analysis.estimates.family.link).__name__.lower()
    if not (study.law.constant_spread and study.law.is_linear):
        family = study.specification.family_name.replace("_", " ").replace("poisson", "Poisson")
        sentences.append(f"The family was {family.replace('gaussian', 'Gaussian')}, with the {link} link.")
        # A parameter that the caller fixed is an assumption of the model.
        of_family = study.law.notes(analysis.estimates.family, analysis.fit.solution.scale)
        sentences += [note for note in of_family if note.endswith("as given.")]
    if study.specification.mean is not None:
        sentences.append(f"The mean was the nonlinear function {type(study.specification.mean).__name__}.")
    if analysis.constraints:
        sentences.append(f"The fit was constrained to {', '.join(analysis.constraints)}.")
    for field, role, start in _GIVEN:
        if getattr(dataset, field) is not None:
            sentences.append(f"{start} {dataset.sources.get(role, 'given')}.")
    return " ".join([*sentences, words.dependence, *_dropout_weights(analysis, cites)])


def _dropout_weights(analysis: Analysis, cites: bool) -> list[str]:
    terms = analysis.study.dataset.dropout
    if terms is None:
        return []
    weighting = _cited("the inverse probability of staying", "Robins, Rotnitzky and Zhao, 1995" * cites)
    text = f"Observations were weighted by {weighting}, from a logistic model in {sides(terms.design.formula)[1]}"
    return [f"{text}, with weights capped at {terms.cap:g}." if terms.cap else f"{text}."]


def _errors(analyses: list[Analysis], cites: bool) -> str:
    first = analyses[0]
    kind, source = _ERRORS[first.covariance.name]
    if first.covariance.n_replicates:
        kind += f", with {first.covariance.n_replicates - first.covariance.n_failed} replicates"
    errors = f"Standard errors are {_cited(kind, source * cites)}."
    if len(analyses) > 1:
        rules = _cited("Rubin's rules", "Rubin, 1987" * cites)
        df = _cited("Barnard-Rubin degrees of freedom", "Barnard and Rubin, 1999" * cites)
        return f"{errors} {len(analyses)} imputations were pooled by {rules}, with {df}."
    covariance = first.covariance
    if covariance.model_df is not None:
        kind = "Kenward-Roger" if covariance.model_df.is_kenward_roger else "Satterthwaite"
    elif not first.uses_t:
        return f"{errors} Tests and intervals use the normal distribution."
    elif covariance.df_share != 1:
        return f"{errors} Tests and intervals use {first.cov_type.reference(covariance)}."
    elif first.cov_type.uses_leverage:
        kind = "Satterthwaite"
    else:
        kind = f"{first.df.min():.4g}"
    df = _cited(f"{kind} degrees of freedom", "Satterthwaite, 1946" * (cites and kind == "Satterthwaite"))
    return f"{errors} Tests and intervals use the t distribution with {df}."


def _weights(analyses: list[Analysis]) -> str:
    """What was down-weighted, which for several imputations is a mean over those."""
    if not analyses[0].study.specification.downweights:
        return "Nothing was down-weighted."
    weights = np.array([analysis.fit.solution.weights for analysis in analyses])
    n_reduced, n_aside = ((weights < limit).sum() / len(weights) for limit in (REDUCED, _SET_ASIDE))
    if not n_reduced:
        return f"No observation had a weight under {REDUCED}."
    text = (
        f"Of {weights.shape[1]} observations, {round(n_reduced, 1):.10g} ({n_reduced / weights.shape[1]:.1%}) had a "
        f"weight under {REDUCED}. The number set aside, with a weight under {_SET_ASIDE}, was {round(n_aside, 1):.10g}."
    )
    if len(analyses) > 1:
        return f"{text} These are means over the imputations."
    notes = [*own_effects_notes(analyses[0].fit, analyses[0].study.law), *analyses[0].classical_notes]
    return " ".join([text, *(note.removesuffix(" See outliers().") for note in notes)])


def _rows(analysis: Analysis) -> str:
    """The rows that were and were not fitted."""
    dataset = analysis.study.dataset
    estimates = analysis.estimates
    units = f"{estimates.n_subjects} {'subjects' if dataset.levels is None else 'groups'}"
    sentences = [f"The fit used {estimates.n_rows} observations of {units} ({dataset.subject_labels.name})."]
    if dataset.n_missing:
        sentences.append(f"Rows with a missing value were left out (n = {dataset.n_missing}).")
    if dataset.n_weightless:
        sentences.append(f"Rows with a weight of zero were left out (n = {dataset.n_weightless}).")
    return " ".join(sentences)


def _assumed_of_dropout(analysis: Analysis) -> str:
    study = analysis.study
    if study.dataset.dropout is not None or study.specification.follows_leavers(study.law):
        return "Any dropout is assumed to be at random, given the earlier responses."
    return "Any dropout is assumed not to depend on the responses, given the covariates."


def footnotes(analyses: list[Analysis], arm: str, errors: str | None = None) -> list[str]:
    """The model, the tests and the weights. ``errors`` describes any standard errors that are not the fits' own."""
    notes = [_model(analyses[0], cites=False), errors or _errors(analyses, cites=False), _weights(analyses)]
    cautions = _arm_as_number(analyses[0], arm) + _arm_in_other_columns(analyses[0], arm)
    for message in cautions:
        warn(message)
    return notes + [f"Warning: {message}" for message in cautions]


def classical_footnote(analyses: list[Analysis], twins: list[Analysis], errors: str | None) -> str:
    """What the classical fit is, with its standard errors if they are of another kind than the robust fit's."""
    text = "The classical fit is the same model with no down-weighting."
    own = _errors(twins, cites=False)
    if errors or own == _errors(analyses, cites=False):
        return text
    return f"{text} {own.replace('Standard', 'Its standard').replace('Tests', 'Its tests')}"


def _arm_as_number(analysis: Analysis, arm: str) -> list[str]:
    """Codes such as 1, 2 and 3 are fitted as a line, which a table of the arms would not show."""
    dataset = analysis.study.dataset
    assert dataset.design is not None and dataset.frame is not None
    column = dataset.frame[arm]
    if column.dtype.kind not in "fiu" or dataset.design.only_codes(arm) or not 2 < column.nunique() <= _MOST_ARMS:
        return []
    return [
        f"{arm!r} is fitted as a number, so these effects lie on one fitted curve. For an effect of each value, write "
        f"C({arm}) in the formula."
    ]


def _arm_in_other_columns(analysis: Analysis, arm: str) -> list[str]:
    """The arms are compared at equal values of all other columns, and so without what those carry of the treatment."""
    dataset = analysis.study.dataset
    assert dataset.design is not None and dataset.frame is not None
    return [
        f"{name!r} changes in some levels of {arm!r} and never in another. These effects hold it equal, so they leave "
        f"out what it carries of the treatment. If it follows from {arm!r}, compute it in the formula."
        for name in stand_ins_for(arm, dataset.frame[list(dataset.design.frame)], dataset.subject)
    ]


def paragraph(analyses: list[Analysis], errors: str | None = None) -> str:
    first = analyses[0]
    words = _words(first)
    sentences = [_model(first, cites=True), *words.details, _weights(analyses), _rows(first)]
    if errors is None and len(analyses) == 1:
        sentences.append(_assumed_of_dropout(first))
    sentences.append(errors or _errors(analyses, cites=True))
    if not all(analysis.estimates.converged for analysis in analyses):
        sentences.append("The iteration did not converge.")
    sentences.append(f"The analysis used the Python package robustgee, version {sys.modules['robustgee'].__version__}.")
    if words.is_own:
        sentences.append("This estimator is the package's own, and has not been peer reviewed.")
    text = " ".join(filter(None, sentences))
    references = [f"{source}: {place}." for source, place in SOURCES.items() if source in text]
    return "\n\n".join([text, "\n".join(["References", *references])])
