"""Outlier-resistant regression for longitudinal and clustered data, built on statsmodels."""

from robustgee import cov_struct, datasets, norms
from robustgee._data.predictors.curves import Bateman, MichaelisMenten, NonlinearMean
from robustgee._inference.testing.hypotheses import HypothesisTest
from robustgee._models.empirical_likelihood import EmpiricalLikelihoodGEE
from robustgee._models.growth_curve import RobustGrowthCurve
from robustgee._models.mixed import RobustMixedLM
from robustgee._models.mmrm import RobustMMRM
from robustgee._models.rank import RankGEE
from robustgee._models.robust import RobustGEE
from robustgee._models.trimmed import TrimmedGEE
from robustgee._pickling import reconstruct as reconstruct
from robustgee._reporting.estimates import Estimates
from robustgee._reporting.means.contrasts import MarginalContrasts
from robustgee._reporting.means.table import MarginalMeans
from robustgee._reporting.publication.effects import EffectTable
from robustgee._reporting.publication.report import Report
from robustgee._results.compare import compare
from robustgee._results.effects import RandomInterceptResults
from robustgee._results.generalized import GeneralizedMixedResults, OrdinalMixedResults
from robustgee._results.influence import Influence
from robustgee._results.many.each import EachResults
from robustgee._results.many.planning import TrialPlan, plan_trial
from robustgee._results.many.power import Power
from robustgee._results.mixed import MixedResults
from robustgee._results.mmrm import MMRMResults
from robustgee._results.ordinal.results import OrdinalResults
from robustgee._results.outliers import Outliers
from robustgee._results.pooled import PooledResults, pool
from robustgee._results.results import RobustGEEResults
from robustgee._results.special import EmpiricalLikelihoodResults, GrowthCurveResults, RankGEEResults
from robustgee._results.trials.scenario import Scenario
from robustgee._results.trials.tipping import TippingPoint
from robustgee.exceptions import FitError, RobustGEEWarning

__version__ = "0.4.0"

__all__ = [
    "Bateman",
    "EachResults",
    "EffectTable",
    "EmpiricalLikelihoodGEE",
    "EmpiricalLikelihoodResults",
    "Estimates",
    "FitError",
    "GeneralizedMixedResults",
    "GrowthCurveResults",
    "HypothesisTest",
    "Influence",
    "MMRMResults",
    "MarginalContrasts",
    "MarginalMeans",
    "MichaelisMenten",
    "MixedResults",
    "NonlinearMean",
    "OrdinalMixedResults",
    "OrdinalResults",
    "Outliers",
    "PooledResults",
    "Power",
    "RandomInterceptResults",
    "RankGEE",
    "RankGEEResults",
    "Report",
    "RobustGEE",
    "RobustGEEResults",
    "RobustGEEWarning",
    "RobustGrowthCurve",
    "RobustMMRM",
    "RobustMixedLM",
    "Scenario",
    "TippingPoint",
    "TrialPlan",
    "TrimmedGEE",
    "compare",
    "cov_struct",
    "datasets",
    "norms",
    "plan_trial",
    "pool",
]
