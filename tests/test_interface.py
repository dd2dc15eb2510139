"""What editors, type checkers and help() see."""

import importlib.util
import inspect
import os
import pydoc
import subprocess
import sys
from typing import get_args

import pytest
from support import FUNCTIONS, HERE, model, study

import robustgee as rg
import robustgee.formula.api as smf
from robustgee import _typing
from robustgee._families import choice
from robustgee._inference.covariance import cov_types
from robustgee.cov_struct import _resolve as structures
from robustgee.norms import _resolve as norms

PUBLIC = [getattr(module, name) for module in (rg, rg.norms, rg.cov_struct) for name in module.__all__]
CLASSES = [member for member in PUBLIC if inspect.isclass(member)]
MODELS = [cls for cls in CLASSES if hasattr(cls, "from_formula")]
BUILDERS = MODELS + [getattr(smf, name) for name in FUNCTIONS]


def named(member):
    return member.__name__


@pytest.mark.parametrize("cls", CLASSES, ids=named)
def test_the_source_of_a_public_class_can_be_found(cls):
    assert f"class {cls.__name__}" in inspect.getsource(cls)


@pytest.mark.parametrize("builder", BUILDERS, ids=named)
def test_every_option_is_spelt_out_typed_and_shown_in_an_example(builder):
    assert builder.__doc__.partition("Examples")[2].count(">>>") > 3
    for parameter in inspect.signature(builder).parameters.values():
        assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        assert parameter.annotation is not parameter.empty


@pytest.mark.parametrize("estimator", FUNCTIONS)
def test_a_formula_function_takes_every_option_of_its_model(estimator):
    options = set(inspect.signature(type(model(estimator, study()))).parameters) - {
        "endog",
        "exog",
        "exog_re",
        "exog_vc",
    }
    text = pydoc.render_doc(getattr(smf, estimator))
    assert [name for name in options if f"{name}: " not in text] == []


def test_literal_choices_are_the_accepted_names():
    assert set(get_args(_typing.CovType)) == set(cov_types.TYPES)
    assert set(get_args(choice.FamilyName)) == {*choice.NAMES, "ordinal"}
    assert set(get_args(structures.StructureName)) == set(structures.NAMES)
    assert {*get_args(norms.NormName), *get_args(get_args(norms.RankNorm)[0])} == set(norms.NAMES)


SCRIPT = """
import statsmodels.api as sm
import robustgee as rg
import robustgee.formula.api as smf

data = rg.datasets.load_dental()
reveal_type(smf.robust_gee("distance ~ age", "subject", data, cov_struct="ar1").fit())
reveal_type(smf.robust_gee("distance ~ age", "subject", data, norm="wilcoxon").fit())
reveal_type(smf.growth_curve("distance ~ age", "subject", data).fit().cutoff)
smf.robust_gee("distance ~ age", "subject", data, cov_struct=sm.cov_struct.Exchangeable(), norm=rg.norms.Huber(2))
smf.gee("distance ~ age", "subject", data)
smf.robust_gee("distance ~ age", "subject", data, cov_struct="exchangable")
smf.rank_gee("distance ~ age", "subject", data, cov_struc="ar1")
smf.el_gee("distance ~ age", "subject", data).fit("boostrap")
"""


@pytest.mark.skipif(importlib.util.find_spec("mypy") is None, reason="mypy comes with the lint extra")
def test_mypy_follows_a_users_script(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--ignore-missing-imports", "--follow-imports=silent", "script.py"]
    settings = os.environ | {"MYPYPATH": str(HERE.parent)}
    lines = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True).stdout.splitlines()
    revealed = [line.rstrip('"').rpartition('"')[2].rpartition(".")[2] for line in lines if "Revealed" in line]
    assert revealed == ["RobustGEEResults", "RankGEEResults", "float"]
    assert [int(line.split(":")[1]) for line in lines if ": error:" in line] == [12, 13, 14]


def test_positional_arguments_keep_their_places():
    frame = study(family="poisson").assign(n=2.0)
    built = smf.robust_gee("y ~ t", "subject", frame, frame.t < 3, "t", "x", "n", family="poisson")
    assert (built.nobs, built.offset_name, built.exposure_name) == ((frame.t < 3).sum(), "x", "n")


def test_a_subclass_may_pass_its_arguments_on():
    class Tagged(rg.RobustGEE):
        def __init__(self, endog, exog, *args, tag="", **kwargs):
            super().__init__(endog, exog, *args, **kwargs)
            self.tag = f"{tag} {exog.shape[1]}"

    built = Tagged.from_formula("y ~ t + x", "subject", study(), time="t", cov_struct="ar1", tag="columns")
    assert built.tag == "columns 3"
    assert built.fit().params.equals(model("robust_gee", study(), "y ~ t + x").fit().params)
