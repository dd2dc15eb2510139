"""The simulator, and the package's own rules."""

import ast
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustgee as rg

# Each part may import only from itself and the parts after it.
LAYERS = [
    "formula",
    "_models",
    "_results",
    "_reporting",
    "_plots",
    "_saving",
    "_statsmodels",
    "_checks",
    "_analysis",
    "_inference",
    "_estimators",
    "_families",
    "cov_struct",
    "norms",
    "datasets",
    "_data",
    "_numerics",
    "_pickling",
    "_messages",
    "exceptions",
    "_typing",
]


def test_imports_run_one_way():
    root, upward = Path(rg.__file__).parent, []
    for path in root.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("robustgee."):
                upward += [(path.name, node.module)] * (
                    LAYERS.index(node.module.split(".")[1]) < LAYERS.index(path.relative_to(root).parts[0])
                )
    assert upward == []


@pytest.mark.parametrize(
    ("family", "variance"),
    [
        ("gaussian", np.ones_like),
        ("poisson", lambda m: m),
        ("binomial", lambda m: m * (1 - m)),
        ("gamma", lambda m: m**2 / 4),
        ("negative_binomial", lambda m: m + m**2 / 4),
        ("inverse_gaussian", lambda m: m**3 / 4),
        ("tweedie", lambda m: m**1.5),
        ("fractional", lambda m: m * (1 - m) / 4),
        ("beta_binomial", lambda m: m * (1 - m) * (1 + 9 / 4) / 10),
    ],
)
def test_simulated_moments(family, variance):
    frame = rg.datasets.simulate(6000, 2, family=family, params=(0, 0.1, 0.2, 0, 0.2), correlation=0.6)
    z = ((frame.y - frame["mean"]) / np.sqrt(variance(frame["mean"]))).to_numpy()
    assert_allclose([z.mean(), z.var()], [0, 1], atol=0.06)
    assert 0.35 < np.corrcoef(z.reshape(-1, 2).T)[0, 1] < 0.63


def test_simulated_outliers_and_dropout():
    clean, wild = (rg.datasets.simulate(4000, 4, outliers=share, dropout=0.2) for share in (0, 0.1))
    assert_allclose(wild.y - clean.y, 10 * wild.outlier, atol=1e-12)
    assert wild.outlier.mean() == pytest.approx(0.1, abs=0.01)
    assert (wild.groupby("subject").size() < 4).mean() == pytest.approx(0.2, abs=0.02)


PACKAGE = Path(rg.__file__).parent


def test_no_floor_above_the_estimators_asks_which_one_it_holds():
    asking = re.compile(r"(isinstance\([^)]*|type\([^)]*\) is (not )?\w*)(Solver|State|Specification|Ordinal|Fitted)")
    above = LAYERS[: LAYERS.index("_estimators")]
    paths = [path for floor in above for path in (PACKAGE / floor).rglob("*.py")]
    assert len(paths) > 50
    assert [path.name for path in paths if asking.search(path.read_text(encoding="utf-8"))] == []


def test_no_folder_is_crowded():
    assert {folder for folder in PACKAGE.rglob("*") if len(list(folder.glob("*.py"))) > 18} == set()


def test_the_table_of_options_is_that_of_the_declarations():
    script = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "make_options.py"))
    assert script["PAGE"].read_text() == script["text"]()
