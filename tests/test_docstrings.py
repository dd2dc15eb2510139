"""Every example in a docstring runs, and every parameter that users can pass is documented."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._statsmodels import outputs, summary, table

PUBLIC_MODULES = [rg, smf, rg.norms, rg.cov_struct, rg.datasets]
# Users get instances of these classes from a fit. They call their methods, but never their constructors.
RETURNED_CLASSES = (
    rg.RobustGEEResults,
    rg.PooledResults,
    rg.Scenario,
    rg.Report,
    rg.TrialPlan,
    rg.Power,
    rg.EachResults,
    rg.Estimates,
    rg.HypothesisTest,
    rg.Influence,
    rg.Outliers,
    rg.cov_struct.Layout,
    outputs.Contrasts,
    outputs.Margins,
    outputs.PairwiseTests,
    outputs.Prediction,
    outputs.TermTests,
    summary.FrameSummary,
    summary.Summary,
    table.Table,
)


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] == "robustgee"


def examples():
    """The doctest of each docstring in the package that has an example."""
    modules = [rg]
    for module in pkgutil.walk_packages(rg.__path__, "robustgee."):
        if module.name != "robustgee.__main__":  # Importing it would run it.
            modules.append(importlib.import_module(module.name))
    finder = doctest.DocTestFinder()
    # With no globals, an example has to import all that it uses.
    return [test for module in modules for test in finder.find(module, globs={}) if test.examples]


@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
def test_the_example_runs_and_prints_what_it_shows(example):
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.failed == 0, "".join(report)


def test_no_example_is_overlooked():
    """doctest passes over an object whose ``__module__`` is not the module that defines it."""
    n_in_source = 0
    for path in Path(rg.__file__).parent.rglob("*.py"):
        n_in_source += len(re.findall(r"^ *>>> ", path.read_text(encoding="utf-8"), re.MULTILINE))
    assert sum(len(test.examples) for test in examples()) == n_in_source


def public_methods(cls):
    """The name, function and docstring of each public method that robustgee defines for a class.

    An override without a docstring takes that of the method of robustgee that it overrides, as in ``help()``.
    """
    for name in dir(cls):
        method = inspect.getattr_static(cls, name)
        method = getattr(method, "__func__", method)
        if name.startswith("_") or not inspect.isfunction(method) or not is_ours(method):
            continue
        versions = [getattr(base, name) for base in cls.__mro__ if is_ours(base) and name in vars(base)]
        docstring = next((version.__doc__ for version in versions if version.__doc__), "")
        if not docstring.startswith("Not available"):
            yield method.__qualname__, method, docstring


def public_callables():
    """The function and docstring of each public function, constructor and method, by name."""
    exported = [getattr(module, name) for module in PUBLIC_MODULES for name in module.__all__]
    callables = {}
    for member in filter(is_ours, [*exported, *RETURNED_CLASSES]):
        if inspect.isfunction(member):
            callables[member.__name__] = (member, member.__doc__)
        elif inspect.isclass(member):
            if is_ours(member.__init__) and not issubclass(member, RETURNED_CLASSES):
                callables[member.__name__] = (member.__init__, member.__doc__)
            for name, method, docstring in public_methods(member):
                callables[name] = (method, docstring)
    return callables


def documented_parameters(docstring):
    """The names that head the entries of a numpydoc Parameters section. An entry may have several."""
    # This alternates between the sections' titles and their text, after the text that precedes them all.
    parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(docstring or ""), flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    names = set()
    for line in sections.get("Parameters", "").splitlines():
        if not line.startswith(" "):
            names.update(re.findall(r"\w+", line.partition(":")[0]))
    return names


CALLABLES = public_callables()


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_is_in_the_parameters_section(name):
    function, docstring = CALLABLES[name]
    parameters = set(inspect.signature(function).parameters) - {"self", "cls", "_"}
    assert parameters - documented_parameters(docstring) == set()


def test_a_mention_outside_the_entries_does_not_document_a_parameter():
    docstring = """Uses a.

    Parameters
    ----------
    b, c : int or d
        They are like e.
    **f
        The rest.

    Returns
    -------
    g : float
    """
    assert documented_parameters(docstring) == {"b", "c", "f"}
