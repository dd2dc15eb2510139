"""The precision for several factors, nested or crossed, against the inverse of the whole matrix V*."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustgee.formula.api as smf
from robustgee._estimators.conditional.normal import precision_of
from robustgee._estimators.conditional.search.scoring import Derivatives
from robustgee._estimators.specification import FitOptions

MODELS = {
    "nested": ("(t | site/id) + (1 | site:id:half)", {}),
    "nested, serial": ("(1 | site) + (t || site:id)", {"serial": "ar1", "time": "t"}),
    "nested, spreads": ("(t | site/id)", {"scale_by": "half", "var_weights": "w"}),
    "crossed within": ("(1 | site) + (t | site:id) + (x | site:half)", {}),
    "crossed across": ("(t | site/id) + (x | rater)", {}),
    "crossed, spreads": ("(1 | rater) + (t | site:id)", {"scale_by": "half", "var_weights": "w"}),
}


def frame():
    generator = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(4), range(3), range(6)], names=["site", "id", "t"]).to_frame(index=False)
    n = len(data)
    data = data.assign(half=data.t // 3, rater=generator.integers(5, size=n), w=generator.uniform(0.5, 2, n))
    return data.assign(x=generator.normal(size=n), y=generator.normal(size=n)).sample(frac=0.9, random_state=0)


class Case:
    """Random variance parameters and weights, some of them zero, and the dense matrices that they give."""

    def __init__(self, random, options):
        study = smf.robust_mixedlm(f"y ~ t + {random}", frame(), **options)._study
        solver = study.specification.solver(study.law, FitOptions())
        generator = np.random.default_rng(1)
        self.n = study.panel.n_rows
        self.parameters = parameters = solver._parameters(study.panel, solver.structure, None)
        self.theta = generator.uniform(0.3, 0.7, parameters.size)
        for term, place in zip(parameters.terms, parameters.term_slices, strict=True):
            # A G with several correlated effects is singular.
            root = generator.normal(size=term.n_effects)
            self.theta[place] = term.entries(np.outer(root, root))
        added = generator.choice([0, 0, 0, 0, 2, 1e12], self.n)
        self.weights = [np.resize([1, 0.4, 1, 1e-6, 1, 1, 0.8], term.groups.count) for term in parameters.terms]
        self.precision = precision_of(parameters.covariance(self.theta), added, self.weights)
        self.values = generator.normal(size=(self.n, 2))

        # Each level's design, and the covariance A that its local weight adds.
        covariance = self.precision.covariance
        self.designs = [
            [
                covariance.scaled(layer.columns * (layer.groups.code == code)[:, None], 1)
                for code in range(layer.groups.count)
            ]
            for layer in covariance.layers
        ]
        errors = covariance.scaled(covariance.errors.multiply(covariance.scaled(np.eye(self.n), 1)), 1) + np.diag(added)
        self.star = errors
        self.added = []
        for layer, designs, weights in zip(covariance.layers, self.designs, self.weights, strict=True):
            local = np.linalg.inv(self.star if covariance.crossing is None else errors)
            local_covariances = [layer.covariance + np.linalg.inv(z.T @ local @ z) for z in designs]
            self.added.append([(1 / weight - 1) * c for weight, c in zip(weights, local_covariances, strict=True)])
            self.star = self.star + sum(
                z @ (layer.covariance + a) @ z.T for z, a in zip(designs, self.added[-1], strict=True)
            )
        self.inverse = np.linalg.inv(self.star)


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    return Case(*MODELS[request.param])


def test_the_product_and_the_diagonal(case):
    assert_allclose(case.precision.multiply(case.values), case.inverse @ case.values, atol=1e-5)
    assert_allclose(case.precision.diagonal, case.inverse.diagonal(), rtol=1e-4)


def test_each_level_is_estimated_without_its_own_added_variance(case):
    conditional = case.precision.leave_one_out(case.values)
    for levels, totals, designs, added in zip(
        case.precision.levels, conditional.totals, case.designs, case.added, strict=True
    ):
        for level, (z, a) in enumerate(zip(designs, added, strict=True)):
            without_own = np.linalg.inv(case.star - z @ a @ z.T)
            information = z.T @ without_own @ z
            scores = levels.standardized_effects(levels.estimated_effects(totals))[level]
            assert_allclose(levels.inverse_covariances[level], information, atol=1e-4)
            assert_allclose(scores, z.T @ without_own @ case.values, atol=1e-4)
            assert_allclose(levels.precision_blocks[level], z.T @ case.inverse @ z, atol=1e-5)


def test_the_traces(case):
    derivatives = Derivatives(case.parameters, case.theta, case.precision)
    expected = [np.vdot(case.inverse, derivative) for derivative in derivatives.multiply(np.eye(case.n))]
    # The trace for a serial correlation leaves out a term for inner levels with a weight between 0 and 1.
    assert_allclose(derivatives.traces(), expected, rtol=1e-4, atol=0.1 if case.parameters.serial else 1e-4)


def test_the_log_determinant_and_the_whitening(case):
    covariance = case.precision.covariance
    matrix = covariance.multiply(np.eye(case.n))
    root = covariance.whiten(np.eye(case.n))
    assert precision_of(covariance).log_det() == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert_allclose(root @ matrix @ root.T, np.eye(case.n), atol=1e-9)
