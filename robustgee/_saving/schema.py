"""The schema of the saved format: what a file calls each field, and how it holds it.

The quoted keys are the format. The keywords beside them are the package's own names, which may change freely.
To change a key or its meaning, raise ``FORMAT`` and add a step to ``migrations``.

Plain values are numbers, text, arrays, and lists and dicts of those. Norms, working structures and nonlinear
means are public objects, and are saved with their public attributes.
"""

from robustgee._analysis.analysis import DropoutEstimates, Estimates
from robustgee._analysis.report import SummaryText
from robustgee._data.dataset import Dataset, DropoutTerms, DroppedRows, RandomTerms
from robustgee._data.formula.design import Design
from robustgee._estimators.conditional.solver import ConditionalState
from robustgee._estimators.conditional.specification import ConditionalSpecification
from robustgee._estimators.el.solver import LikelihoodState, TiltedState
from robustgee._estimators.el.specification import LikelihoodSpecification
from robustgee._estimators.el.two_stage import TwoStageState
from robustgee._estimators.generalized.fitted import GeneralizedState
from robustgee._estimators.generalized.specification import GeneralizedSpecification
from robustgee._estimators.growth.solver import GrowthState
from robustgee._estimators.growth.specification import GrowthSpecification
from robustgee._estimators.m.problem import MState
from robustgee._estimators.m.specification import MSpecification
from robustgee._estimators.mixed.specification import MixedSpecification
from robustgee._estimators.mmrm.specification import RepeatedSpecification
from robustgee._estimators.ordinal.solver import OrdinalState
from robustgee._estimators.ordinal.specification import OrdinalSpecification
from robustgee._estimators.rank.solver import RankState
from robustgee._estimators.rank.specification import RankSpecification
from robustgee._estimators.rates.solver import RateState
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.specification import FitOptions
from robustgee._estimators.trimmed.specification import TrimmedSpecification
from robustgee._families.choice import FamilyChoice
from robustgee._inference.covariance.covariance import Covariance, ModelDf
from robustgee._inference.covariance.resampling import Resampling
from robustgee._saving import values
from robustgee._saving.records import Codec, Field, Record, one_of
from robustgee.norms._resolve import as_given, resolve_norm

#: The version of the format that this release writes.
FORMAT = 4

# The codecs of the values that are not plain data

LABELS = Codec(values.pack_values, values.unpack_values)
SEVERAL_LABELS = Codec(lambda several: list(map(LABELS.pack, several)), lambda saved: tuple(map(LABELS.unpack, saved)))
FRAME = Codec(values.pack_frame, values.unpack_frame)
SCOPE = Codec(values.pack_scope, values.unpack_scope)
FAMILY = Codec(values.pack_family, values.unpack_family)
NORM = Codec(as_given, resolve_norm)

# The records of a model

DESIGN = Record(
    Design,
    formula="formula",
    engine="engine",
    frame=("frame", FRAME),
    scope=("scope", SCOPE),
    check="check",
    terms="terms",
    factors="factors",
    left_out="left_out",
    omits_intercept="omits_intercept",
)
SEVERAL_DESIGNS = Codec(lambda several: list(map(DESIGN.pack, several)), lambda saved: tuple(map(DESIGN.unpack, saved)))
RANDOM_TERMS = Record(
    RandomTerms,
    names="names",
    terms="terms",
    levels="levels",
    blocks="blocks",
    n_correlated="n_correlated",
    level_names="level_names",
    crossed="crossed",
    grouping_columns="grouping_columns",
    designs=("designs", SEVERAL_DESIGNS),
)
DROPOUT_TERMS = Record(
    DropoutTerms, design=("design", DESIGN), matrix="matrix", names="names", responses="responses", cap="cap"
)
DROPPED_ROWS = Record(
    DroppedRows,
    frame=("frame", FRAME),
    subjects=("subjects", LABELS),
    visit="visit",
    stratum="stratum",
    has_response="has_response",
)
DATASET = Record(
    Dataset,
    endog="endog",
    exog="exog",
    endog_name="endog_name",
    exog_names="exog_names",
    index=("index", LABELS),
    subject="subject",
    subject_labels=("subject_labels", LABELS),
    visit="visit",
    visit_times="visit_times",
    visit_labels=("visit_labels", LABELS),
    has_time="has_time",
    labelled="labelled",
    offset="offset",
    exposure="exposure",
    weights="weights",
    var_weights="var_weights",
    scale_values="scale_values",
    scale_labels=("scale_labels", LABELS),
    trials="trials",
    frequencies="frequencies",
    levels="levels",
    level_labels=("level_labels", SEVERAL_LABELS),
    effects="effects",
    random=("random", RANDOM_TERMS),
    dropout=("dropout", DROPOUT_TERMS),
    n_missing="n_missing",
    n_weightless="n_weightless",
    modelled_level="modelled_level",
    categories=("categories", LABELS),
    sources="sources",
    design=("design", DESIGN),
    frame=("frame", FRAME),
    dropped=("dropped", DROPPED_ROWS),
)
FAMILY_CHOICE = Record(
    FamilyChoice, family=("family", FAMILY), estimates_parameter="estimates_parameter", has_trials="has_trials"
)
# Every specification has these fields.
_COMMON: dict[str, Field] = {
    "family": ("family", FAMILY_CHOICE),
    "structure": "cov_struct",
    "mean": "mean",
    "scale_by": "scale_by",
}
SPECIFICATIONS = {
    "robust_gee": Record(MSpecification, norm=("norm", NORM), leverage="leverage", **_COMMON),
    "conditional": Record(
        ConditionalSpecification,
        keeps_levels="keeps_levels",
        has_default_structure="has_default_structure",
        norm=("norm", NORM),
        downweight="downweight",
        allows_for_few="allows_for_few",
        **_COMMON,
    ),
    "robust_mixedlm": Record(
        MixedSpecification,
        norm=("norm", NORM),
        refine="refine",
        downweight="downweight",
        allows_for_few="allows_for_few",
        **_COMMON,
    ),
    "generalized": Record(
        GeneralizedSpecification, norm=("norm", NORM), downweight="downweight", is_ordinal="is_ordinal", **_COMMON
    ),
    "robust_mmrm": Record(RepeatedSpecification, norm=("norm", NORM), downweight="downweight", **_COMMON),
    "ordinal": Record(OrdinalSpecification, leverage="leverage", **_COMMON),
    "rank_gee": Record(
        RankSpecification, norm=("norm", NORM), leverage="leverage", intercept="intercept", ties="ties", **_COMMON
    ),
    "trimmed_gee": Record(TrimmedSpecification, keep="keep", refine="refine", **_COMMON),
    "el_gee": Record(LikelihoodSpecification, refine="refine", **_COMMON),
    "growth_curve": Record(GrowthSpecification, alpha="alpha", within="within", **_COMMON),
}
SPECIFICATION = one_of(SPECIFICATIONS)

# The records of a model's results

_OF_CONDITIONAL_FITS: dict[str, Field] = {
    "theta": "theta",
    "unit": "unit",
    "added": "added",
    "subject_weights": "subject_weights",
    "log_means": "log_means",
    "level_weights": "level_weights",
    "local_weights": "local_weights",
}
STATES = {
    "m": Record(MState, dispersion="dispersion", size="size", gain="gain"),
    "conditional": Record(ConditionalState, **_OF_CONDITIONAL_FITS),
    "generalized": Record(
        GeneralizedState,
        further="further",
        responses="responses",
        precisions="precisions",
        row_weights="row_weights",
        residuals="residuals",
        slopes="slopes",
        values="values",
        thresholds="thresholds",
        **_OF_CONDITIONAL_FITS,
    ),
    "rates": Record(
        RateState,
        within="within",
        between="between",
        row_weights="row_weights",
        shares="shares",
        subject_weights="subject_weights",
    ),
    "ordinal": Record(
        OrdinalState,
        values="values",
        thresholds="thresholds",
        residuals="residuals",
        independence_params="independence_params",
        independence_shift="independence_shift",
    ),
    "rank": Record(
        RankState,
        endog="endog",
        leverage="leverage",
        kept="kept",
        outlyingness="outlyingness",
        cell="cell",
        tau="tau",
        tau_sign="tau_sign",
        dispersion="dispersion",
    ),
    "tilted": Record(TiltedState, covariance="covariance", tilt="tilt"),
    "likelihood": Record(LikelihoodState, covariance="covariance", tilt="tilt", outlying="outlying"),
    "two_stage": Record(TwoStageState, covariance="covariance", tilt="tilt", ar_coefficients="ar_coefficients"),
    "growth": Record(
        GrowthState,
        covariance="covariance",
        distances="distances",
        subject_weights="subject_weights",
        df="df",
        cutoff="cutoff",
    ),
}
STATE = one_of(STATES)
EQUATION = Record(
    Equation,
    design="design",
    subject_scores="subject_scores",
    bread="bread",
    naive="naive",
    estimated="estimated",
    noise="noise",
    pooled="pooled",
    inflation="inflation",
    df_share="df_share",
    absorbed="absorbed",
)
SOLUTION = Record(
    Solution,
    coef="coef",
    mean="mean",
    spread="spread",
    scale="scale",
    weights="weights",
    family=("family", FAMILY),
    structure="structure",
    equation=("equation", EQUATION),
    converged="converged",
    n_iter="n_iter",
    state=("state", STATE),
    tuning="tuning",
    power="power",
    expected="expected",
    expected_spread="expected_spread",
    cautions="cautions",
)
DROPOUT_ESTIMATES = Record(
    DropoutEstimates,
    formula="formula",
    names="names",
    left_out="left_out",
    params="params",
    covariance="covariance",
    n_at_risk="n_at_risk",
    n_left="n_left",
)
ESTIMATES = Record(
    Estimates,
    params="params",
    origin="origin",
    basis="basis",
    scale="scale",
    family=("family", FAMILY),
    structure="structure",
    tuning="tuning",
    state=("state", STATE),
    converged="converged",
    n_iter="n_iter",
    n_rows="n_rows",
    dropout=("dropout", DROPOUT_ESTIMATES),
    is_binary="is_binary",
    log_likelihood="log_likelihood",
    n_subjects="n_subjects",
)
FIT_OPTIONS = Record(FitOptions, maxiter="maxiter", dep_updates="dep_updates", seed="seed", reml="reml")
# How many workers to use, and whether to show progress, belong to the process and not to the fit.
RESAMPLING = Record(Resampling, n_boot="n_boot", seed="seed")
MODEL_DF = Record(ModelDf, root="root", noise="noise", is_kenward_roger="is_kenward_roger")
# The leverage is not saved, since it follows from the equation.
COVARIANCE = Record(
    Covariance,
    name="name",
    matrix="matrix",
    df="df",
    df_share="df_share",
    model_df=("model_df", MODEL_DF),
    n_replicates="n_replicates",
    n_failed="n_failed",
)
REPORT = Record(
    SummaryText,
    title="title",
    left="left",
    right="right",
    notes="notes",
    cautions="cautions",
    compares="compares",
    sandwich_cautions="sandwich_cautions",
)
