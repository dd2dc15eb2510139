"""The saved form of models and results: a format version, plain data and public classes only.

Nothing private is named in a pickle, so the package's internals can move. pandas objects are
stored as lists and arrays, since pandas' own pickles do not open in its older versions. To change
the form, raise ``FORMAT`` and convert the older states in ``opened``.
"""

import datetime
import importlib
import inspect
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from robustgee._data.dataset import Dataset
from robustgee._data.design import Design
from robustgee._data.formulas import variables
from robustgee._solvers.solution import Equation, Solution

FORMAT = 1


def opened(state: dict[str, Any]) -> dict[str, Any]:
    if state.get("format_version") != FORMAT:
        raise ValueError(
            f"This fit was saved in format version {state.get('format_version')}, and this robustgee reads version "
            f"{FORMAT}. Upgrade to a newer robustgee to open it."
        )
    return state


def _members(record: Any) -> dict[str, Any]:
    return {member.name: getattr(record, member.name) for member in fields(record)}


def pack_solution(solution: Solution) -> dict[str, Any]:
    return _members(solution) | {"equation": _members(solution.equation)}


def unpack_solution(state: dict[str, Any]) -> Solution:
    return Solution(**state | {"equation": Equation(**state["equation"])})


def _pack_values(values: Any) -> dict[str, Any]:
    """An Index or a Series, without the Series' own index."""
    if isinstance(values, pd.MultiIndex):
        return {"levels": [_pack_values(values.get_level_values(level)) for level in range(values.nlevels)]}
    state, dtype = {"name": values.name, "dtype": str(values.dtype)}, values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return state | {
            "codes": np.asarray(values.array.codes),
            "categories": _pack_values(dtype.categories),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return state | {"values": values.array.tz_convert(None).to_numpy(), "zone": str(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return state | {"values": list(values.astype(str))}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return state | {"values": values.to_numpy()}
    return state | {"values": [None if value is pd.NA else value for value in values.tolist()]}


def _unpack_values(state: dict[str, Any]) -> pd.Index:
    if "levels" in state:
        return pd.MultiIndex.from_arrays([_unpack_values(level) for level in state["levels"]])
    if "codes" in state:
        return pd.Index(
            pd.Categorical.from_codes(state["codes"], _unpack_values(state["categories"]), state["ordered"]),
            name=state["name"],
        )
    if "zone" in state:
        return pd.DatetimeIndex(state["values"], name=state["name"]).tz_localize("UTC").tz_convert(state["zone"])
    # Arrow types would need pyarrow to open, and "str" means something else before pandas 3.
    dtype = None if "pyarrow" in state["dtype"] or state["dtype"] == "str" else state["dtype"]
    return pd.Index(state["values"], dtype=dtype, name=state["name"], tupleize_cols=False)


def _pack_frame(frame: pd.DataFrame) -> dict[str, Any]:
    return {"length": len(frame), "columns": {name: _pack_values(column) for name, column in frame.items()}}


def _unpack_frame(state: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: _unpack_values(column) for name, column in state["columns"].items()}, index=range(state["length"])
    )


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | set | dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return (
        value is None
        or isinstance(value, str | int | float | np.generic | datetime.date | datetime.timedelta)
        or (isinstance(value, np.ndarray) and value.dtype != object)
    )


def _reference(value: Any) -> tuple[str, str] | None:
    if inspect.ismodule(value):
        return value.__name__, ""
    if not (callable(value) and hasattr(value, "__name__")):
        return None
    # numpy's and scipy's universal functions may not know their module.
    return getattr(value, "__module__", None) or (
        "numpy" if getattr(np, value.__name__, None) is value else "scipy.special"
    ), value.__name__


def _pack_design(design: Design) -> dict[str, Any]:
    """The caller's constants are kept, and modules and functions are kept by name."""
    references = {name: found for name, value in design.scope.items() if (found := _reference(value))}
    constants = {name: value for name, value in design.scope.items() if _is_plain(value)}
    constants |= {name: value.to_dict() for name, value in design.scope.items() if isinstance(value, pd.Series)}
    return _members(design) | {"frame": _pack_frame(design.frame), "scope": constants, "references": references}


def _unpack_design(state: dict[str, Any]) -> Design:
    state, scope = dict(state), dict(state["scope"])
    for name, (module, member) in state.pop("references").items():
        try:
            found = importlib.import_module(module)
            scope[name] = getattr(found, member) if member else found
        except (ImportError, AttributeError):
            continue  # Only predictions need it, and they look in the caller's scope.
    return Design(**state | {"frame": _unpack_frame(state["frame"]), "scope": scope})


_INDEXES = ("index", "subject_labels", "visit_labels")


def pack_dataset(dataset: Dataset) -> dict[str, Any]:
    """Of the caller's frame, only the columns that the model uses are saved."""
    state = _members(dataset) | {name: _pack_values(getattr(dataset, name)) for name in _INDEXES}
    if dataset.design is not None:
        state["design"] = _pack_design(dataset.design)
        if dataset.frame is not None:
            used = {*variables(dataset.design.formula), *dataset.design.frame, *dataset.sources.values()}
            state["frame"] = _pack_frame(dataset.frame[[name for name in dataset.frame.columns if name in used]])
    return state


def unpack_dataset(state: dict[str, Any]) -> Dataset:
    state = state | {name: _unpack_values(state[name]) for name in _INDEXES}
    if state["design"] is not None:
        state["design"] = _unpack_design(state["design"])
    if state["frame"] is not None:
        state["frame"] = _unpack_frame(state["frame"]).set_axis(state["index"])
    return Dataset(**state)


def pack_family(family: Any) -> Any:
    """statsmodels' own families and links by name, since their attributes differ between its versions."""
    link = type(getattr(family, "link", None))
    if (
        isinstance(family, str)
        or link is not getattr(families.links, link.__name__, None)
        or link is families.links.CDFLink
    ):
        return family
    options = {
        name: getattr(family.link, name) for name in ("power", "alpha") if name in inspect.signature(link).parameters
    }
    alpha = {"alpha": family.alpha} if isinstance(family, families.NegativeBinomial) else {}
    return {"family": type(family).__name__, "options": alpha, "link": link.__name__, "link_options": options}


def unpack_family(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    link = getattr(families.links, state["link"])(**state["link_options"])
    return getattr(families, state["family"])(link, check_link=False, **state["options"])
