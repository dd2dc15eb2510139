"""Each message that recommends a call, with that call made on the same data.

To add a message, add an ``Advice`` to a table in ``tests/advice``: its pattern, the call that gives it, and the changes
that it recommends. The last test fails on a message in the source that no row gives.
"""

import ast
import re
from pathlib import Path

import pytest
from advice.calls import first_outcome, make
from advice.on_cautions import CAUTIONS, DROPOUT
from advice.on_counts import CONDITIONAL_COUNTS
from advice.on_estimators import ESTIMATORS_AND_FAMILIES, STRUCTURES
from advice.on_generalized import GENERALIZED
from advice.on_input import DATA, OPTIONS
from advice.on_means import MEANS
from advice.on_methods import METHODS
from advice.on_mixed_models import MIXED_MODELS
from advice.on_ordinal import ORDERED_RESPONSES
from advice.on_trials import LEAVERS, PLANS, REPEATED_MEASURES, REPORTS

import robustgee as rg

TABLE = [*DATA, *OPTIONS, *ESTIMATORS_AND_FAMILIES, *STRUCTURES, *DROPOUT, *CAUTIONS, *METHODS, *MEANS, *MIXED_MODELS]
TABLE += [*CONDITIONAL_COUNTS, *ORDERED_RESPONSES, *REPEATED_MEASURES, *LEAVERS, *REPORTS, *PLANS, *GENERALIZED]


@pytest.mark.parametrize("advice", TABLE, ids=str)
def test_the_advice_works(advice):
    said = first_outcome(advice).text
    assert re.search(advice.says, said), said
    for remedy in advice.remedies:
        outcome = make(remedy)
        assert outcome.succeeded, outcome.text
        assert advice.remains or not re.search(advice.says, outcome.text), outcome.text


# A message recommends a call if it has a word of advice, and names an option, a method or a function.
ADVISES = re.compile(r"\b(use|write|give|pass|call|try|see|raise|leave|convert|fit|add|report)\b", re.IGNORECASE)
NAMES_CODE = re.compile(r"[a-z]=|[a-z]\(|[a-z]_[a-z]|maxiter|\(1 \|")
# The beginnings of such messages that no row gives, each with the reason.
EXEMPT = {
    "The formula ... no longer gives": "It needs a saved fit, and a function that has changed since.",
    "The grid would have": "It needs too large a model for a quick test.",
    "Too few residuals are near each other": "No data are known that give it.",
    "The residuals are too sparse": "No data are known that give it.",
    "The estimating equation is not finite": "No data are known that give it.",
    "The variances cannot be estimated from these data": "No data are known that give it.",
    "Under scale_by='mean' the spreads": "No data are known that give it.",
    "correlation=... does not give": "It recommends nothing.",
}


def texts_in(node):
    """The fixed parts of each string in the code, apart from docstrings."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.JoinedStr):
        yield [part.value for part in node.values if isinstance(part, ast.Constant)]
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield re.split(r"{\w*(?:![rs])?(?::[^{}]*)?}", node.value)  # It may be a template for str.format.
    else:
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def test_every_message_that_recommends_a_call_is_in_the_table():
    said = " ".join(first_outcome(advice).text for advice in TABLE)
    package = Path(rg.__file__).parent
    missing = []
    for path in sorted(package.rglob("*.py")):
        name = path.relative_to(package).as_posix()
        for parts in texts_in(ast.parse(path.read_text(encoding="utf-8"))):
            text = "...".join(parts)
            recommends = " " in text and ADVISES.search(text) and NAMES_CODE.search(text)
            if recommends and not text.startswith(tuple(EXEMPT)) and not all(part.strip() in said for part in parts):
                missing.append(f"{name}: {text}")
    assert not missing, "\n".join(missing)
