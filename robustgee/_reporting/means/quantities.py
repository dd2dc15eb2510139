"""What means, their ratios and exponentiated coefficients are called, and the way back to the original scale."""

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from robustgee._analysis.analysis import Analysis
from robustgee._data.formula.transformations import DECLARABLE, Transformation, parse_response_name
from robustgee._inference.testing.reference import back_transformed
from robustgee._messages import choose
from robustgee._pickling import pickled_as
from robustgee._reporting.linearized import Linearized, analyses_of
from robustgee._typing import Array


def centre_name(analysis: Analysis) -> str:
    return analysis.study.specification.centre(analysis.study.law)


def response_name(analysis: Analysis) -> str:
    """The name of the response, with the level that is modelled if the response is a factor."""
    dataset = analysis.study.dataset
    if dataset.modelled_level in (None, "True"):
        return dataset.endog_name
    return f"{dataset.endog_name} = {dataset.modelled_level}"


def capitalized(text: str) -> str:
    """The text with a capital first letter, and its other letters as they are."""
    return text[0].upper() + text[1:]


def transformation_of(analysis: Analysis) -> Transformation | None:
    """What the formula does to the response, or None if the response is computed in a way whose meaning is unknown.

    A count, a share of successes or a response of 0 and 1 means what it says, however it was computed.
    """
    dataset = analysis.study.dataset
    untransformed = Transformation("none", response_name(analysis))
    if dataset.design is None:
        return parse_response_name(dataset.endog_name) or untransformed
    transformation = dataset.design.transformation
    if transformation is not None and transformation.kind != "none":
        return transformation
    law = analysis.study.law
    if not law.links_mean:  # Its response may be any measurement.
        return transformation
    if law.discrete or law.takes_trials or analysis.estimates.is_binary or dataset.is_zero_or_one:
        return untransformed
    return transformation


@pickled_as("OriginalScale")
class OriginalScale(links.Link):
    """A transformation of the response, as a link: it leads from the original scale to the one that was fitted.

    Its attributes are those of a ``Transformation``.
    """

    def __init__(self, transformation: Transformation) -> None:
        self.kind = transformation.kind
        self.original = transformation.original
        self.multiplier = transformation.multiplier
        self.constant = transformation.constant
        self.shift = transformation.shift

    def inverse(self, z: Array) -> Array:
        """The values on the original scale. A negative square root, such as a lower limit may be, counts as zero."""
        plain = (z - self.constant) / self.multiplier
        if self.kind == "log":
            return np.exp(plain) - self.shift
        if self.kind == "sqrt":
            return np.maximum(plain, 0) ** 2 - self.shift
        return special.expit(plain) - self.shift

    def inverse_deriv(self, z: Array) -> Array:
        plain = (z - self.constant) / self.multiplier
        if self.kind == "log":
            return np.exp(plain) / self.multiplier
        if self.kind == "sqrt":
            return 2 * np.maximum(plain, 0) / self.multiplier
        return special.expit(plain) * special.expit(-plain) / self.multiplier

    def is_impossible(self, z: Array) -> Array:
        return (self.kind == "sqrt") & ((z - self.constant) / self.multiplier < 0)

    def name_of(self, centre: str) -> str:
        """What a centre of the transformed response is called on the original scale."""
        if centre == "median":  # A median is the same on any scale.
            return centre
        if centre == "mean" and self.kind == "log" and not self.shift:
            return "geometric mean"
        return f"back-transformed {centre}"


def original_scale(analysis: Analysis, transform: str | None) -> OriginalScale | None:
    """The way back that the option ``transform`` asks for, or None if there is nothing to undo."""
    transform = choose("transform", transform, (None, "auto", *DECLARABLE))
    if transform is None:
        return None
    name = response_name(analysis)
    found = transformation_of(analysis)
    is_transformed = found is not None and found.kind != "none"
    if transform != "auto":
        declared = Transformation.declared(transform, f"{name} on its original scale")
        if found is not None and not is_transformed and found.multiplier != 1:
            raise ValueError(
                f"transform={transform!r} could describe either {found.original} or {name}, which is a multiple of it. "
                "Make the response the column that it describes."
            )
        if found is None or not is_transformed:
            found = declared
        elif not found.equals(declared):
            raise ValueError(f"The response {name} is not of the kind {transform!r}. Use transform='auto'.")
    if found is None:
        raise ValueError(
            f"The way back from the response {name} is not known. If it is the log, square root or logit of "
            "something, say which, as in transform='log'. Otherwise leave transform out."
        )
    if found.kind == "none":
        return None
    if not analysis.study.law.is_linear:
        raise ValueError("transform needs the identity link. Leave it out: the means are on the scale of the response.")
    return OriginalScale(found)


def ratio_of_means(analysis: Analysis) -> str:
    """What a ratio of two means of this response is called."""
    dataset = analysis.study.dataset
    law = analysis.study.law
    if dataset.exposure is not None:
        return "rate ratio"
    if law.takes_trials or analysis.estimates.is_binary or dataset.is_zero_or_one:
        return "risk ratio"
    if law.discrete:
        return "rate ratio"
    return "mean ratio"


def on_ratio_scale(means: Linearized, scale: str, original: OriginalScale | None) -> tuple[Linearized, str]:
    """The logs or the log odds of the means, whose differences give the ratios, and the title for those ratios.

    The means are those of the response that was fitted, unless ``original`` has taken them back to its original scale.
    """
    analysis = analyses_of(means.fits)[0]
    centre = centre_name(analysis)
    if original is not None:
        name = f"{original.name_of(centre)} ratio"
        subject = original.original
    else:
        transformation = transformation_of(analysis)
        if transformation is not None and analysis.study.law.is_linear:
            # The means of a logarithm or of a logit are on the right scale already, but for their units.
            if scale == "ratio" and transformation.logged:
                name = OriginalScale(Transformation("log", "")).name_of(centre)
                return _in_plain_units(means, transformation), capitalized(f"{name} ratio of {transformation.logged}")
            if scale == "odds_ratio" and transformation.kind == "logit" and not transformation.shift:
                return _in_plain_units(means, transformation), f"Odds ratio of {transformation.original}"
        _require_meaning(analysis, transformation, scale)
        name = ratio_of_means(analysis) if centre == "mean" else f"{centre} ratio"
        subject = response_name(analysis)

    if scale == "ratio":
        require_range(means.values <= 0, scale, "be positive")
        return means.mapped(np.log, np.reciprocal), capitalized(f"{name} of {subject}")
    require_range((means.values <= 0) | (means.values >= 1), scale, "lie between 0 and 1")
    return means.mapped(special.logit, lambda mean: 1 / (mean * (1 - mean))), f"Odds ratio of {subject}"


def _in_plain_units(means: Linearized, transformation: Transformation) -> Linearized:
    """The means of the natural log or the logit itself, from those of the response."""
    multiplier = transformation.multiplier
    constant = transformation.constant
    return means.mapped(lambda mean: (mean - constant) / multiplier, lambda mean: np.full_like(mean, 1 / multiplier))


def _require_meaning(analysis: Analysis, transformation: Transformation | None, scale: str) -> None:
    """Raise if a ratio of the means of the response, as the formula computes it, could be taken for another."""
    name = response_name(analysis)
    is_linear = analysis.study.law.is_linear
    if transformation is not None and transformation.kind != "none":
        remedy = "Use scale='difference'."
        if is_linear:
            remedy = "Compare the means from marginal_means(..., transform='auto'), or use scale='difference'."
        raise ValueError(
            f"scale={scale!r} would compare means of {name}, and not of {transformation.original}. {remedy}"
        )
    # Under another link, the choice of that link says that the response has a scale with a true zero.
    if is_linear and (transformation is None or not transformation.keeps_ratios):
        raise ValueError(
            f"The response {name} is computed, and what a ratio of its means would mean is not known. If it is a log, "
            "give marginal_means transform='log'. If the ratio of its own means is wanted, compute it as a column."
        )


def require_range(is_outside: Array, scale: str, requirement: str) -> None:
    if is_outside.any():
        raise ValueError(f"For scale={scale!r} the means must {requirement}, and some do not. Use scale='difference'.")


def _exponentiated_name(analysis: Analysis) -> str | None:
    """What an exponentiated coefficient is called, or None if it has no meaning."""
    if analysis.study.specification.mean is not None:
        return None
    link = analysis.estimates.family.link
    # Several other links are subclasses of statsmodels' Logit, so isinstance would not tell them apart.
    if type(link).__name__.lower() == "logit":
        return "odds ratio"
    if isinstance(link, links.Log):
        return ratio_of_means(analysis)
    if isinstance(link, links.CLogLog):
        return "hazard ratio"
    transformation = transformation_of(analysis)
    if transformation is None or not analysis.study.law.is_linear:
        return None
    if transformation.multiplier != 1 or transformation.constant:
        return None
    if transformation.logged:
        return "geometric mean ratio"
    return "odds ratio" if transformation.kind == "logit" and not transformation.shift else None


def exponentiated(analysis: Analysis, frame: pd.DataFrame) -> pd.DataFrame:
    """The coefficient table as ratios, with their name at the head of the first column."""
    name = analysis.study.law.ratio_name() or _exponentiated_name(analysis)
    if name is None:
        raise ValueError(
            "eform needs a linear predictor under a log, logit or cloglog link, or a response written as np.log(y). "
            "Otherwise use marginal_means(..., transform='auto').contrasts(scale='ratio'), or nonlinear_estimate."
        )
    return back_transformed(frame, links.Log()).rename(columns={"coef": name})


def ratio_note(analysis: Analysis, frame: pd.DataFrame) -> list[str]:
    """The note that explains a table of exponentiated coefficients. A table of plain ones gets none."""
    if frame.columns[0] == "coef":
        return []
    return [f"Each {frame.columns[0]} {analysis.study.law.ratio_note}, and an interaction's is a ratio of ratios."]
