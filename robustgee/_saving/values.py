"""How the values that are not plain data are saved: pandas objects, a formula's scope, and families.

pandas objects become lists and arrays, since pandas' own pickles do not open in its older versions.
"""

import datetime
import importlib
import inspect
import re

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from robustgee._saving.records import Saved


def pack_values(values: pd.Index | pd.Series) -> Saved:
    """An Index or a Series, without the Series' own index."""
    if isinstance(values, pd.MultiIndex):
        return {"levels": [pack_values(values.get_level_values(level)) for level in range(values.nlevels)]}
    state, dtype = {"name": values.name, "dtype": str(values.dtype)}, values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return state | {
            "codes": np.asarray(values.array.codes),
            "categories": pack_values(dtype.categories),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return state | {"values": values.array.tz_convert(None).to_numpy(), "zone": _zone_name(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return state | {"values": list(values.astype(str))}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return state | {"values": values.to_numpy()}
    return state | {"values": [None if value is pd.NA else value for value in values.tolist()]}


def _zone_name(zone: datetime.tzinfo) -> str:
    """The name of a fixed offset need not say what it is."""
    fixed = zone.utcoffset(None)
    return str(zone) if fixed is None or str(zone) == "UTC" else f"tzoffset(None, {fixed.total_seconds():.0f})"


def _zone(name: str) -> datetime.tzinfo | str:
    """The zone behind the text of any library's. One that cannot be found is UTC, which leaves the instants right."""
    if fixed := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)|pytz\.FixedOffset\((-?\d+)\)", name):
        return datetime.timezone(datetime.timedelta(seconds=int(fixed[1] or 0), minutes=int(fixed[2] or 0)))
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", name):
        name = file[1]
    try:
        return pd.DatetimeTZDtype(tz=name).tz
    except (KeyError, ValueError, TypeError, OSError):
        return "UTC"


def unpack_values(state: Saved) -> pd.Index:
    if "levels" in state:
        return pd.MultiIndex.from_arrays([unpack_values(level) for level in state["levels"]])
    if "codes" in state:
        return pd.Index(
            pd.Categorical.from_codes(state["codes"], unpack_values(state["categories"]), state["ordered"]),
            name=state["name"],
        )
    if "zone" in state:
        return pd.DatetimeIndex(state["values"], name=state["name"]).tz_localize("UTC").tz_convert(_zone(state["zone"]))
    # Arrow types would need pyarrow to open, and "str" means something else before pandas 3.
    dtype = None if "pyarrow" in state["dtype"] or state["dtype"] == "str" else state["dtype"]
    dtype = "float32" if dtype == "float16" else dtype  # An Index cannot hold float16.
    return pd.Index(state["values"], dtype=dtype, name=state["name"], tupleize_cols=False)


def pack_frame(frame: pd.DataFrame) -> Saved:
    return {"length": len(frame), "columns": {name: pack_values(column) for name, column in frame.items()}}


def unpack_frame(state: Saved) -> pd.DataFrame:
    return pd.DataFrame(
        {name: unpack_values(column) for name, column in state["columns"].items()}, index=range(state["length"])
    )


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple | set | dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return (
        value is None
        or isinstance(value, str | int | float | np.generic | datetime.date | datetime.timedelta)
        or (isinstance(value, np.ndarray) and value.dtype != object)
    )


def _reference(value: object) -> tuple[str, str] | None:
    if inspect.ismodule(value):
        return value.__name__, ""
    if not (callable(value) and hasattr(value, "__name__")):
        return None
    # numpy's and scipy's universal functions may not know their module.
    return getattr(value, "__module__", None) or (
        "numpy" if getattr(np, value.__name__, None) is value else "scipy.special"
    ), value.__name__


def pack_scope(scope: dict[str, object]) -> Saved:
    """The caller's constants are kept, and modules and functions are kept by name."""
    references = {name: found for name, value in scope.items() if (found := _reference(value))}
    constants = {name: value for name, value in scope.items() if _is_plain(value)}
    constants |= {name: value.to_dict() for name, value in scope.items() if isinstance(value, pd.Series)}
    return {"constants": constants, "references": references}


def unpack_scope(state: Saved) -> dict[str, object]:
    scope = dict(state["constants"])
    for name, (module, member) in state["references"].items():
        try:
            found = importlib.import_module(module)
            scope[name] = getattr(found, member) if member else found
        except (ImportError, AttributeError):
            continue  # Only predictions need it, and they look in the caller's scope.
    return scope


def pack_family(family: families.Family) -> Saved | families.Family:
    """statsmodels' own families and links by name, since their attributes differ between its versions."""
    link = type(family.link)
    if link is not getattr(families.links, link.__name__, None) or link is families.links.CDFLink:
        return family
    options = {
        name: getattr(family.link, name) for name in ("power", "alpha") if name in inspect.signature(link).parameters
    }
    own = {families.NegativeBinomial: ("alpha",), families.Tweedie: ("var_power", "eql")}.get(type(family), ())
    parameters = {name: getattr(family, name) for name in own}
    state = {"family": type(family).__name__, "options": parameters, "link": link.__name__, "link_options": options}
    return state if _behave_alike(family, unpack_family(state)) else family


def _behave_alike(first: families.Family, second: families.Family) -> bool:
    """False for a family whose variance or link was changed from the one that its name gives."""
    means = np.array([0.003, 0.2, 0.9, 7.0, 4000.0])
    with np.errstate(all="ignore"):
        found = [np.append(family.link(means), family.variance(means)) for family in (first, second)]
    return np.allclose(found[0], found[1], rtol=1e-12, atol=0, equal_nan=True)


def unpack_family(state: Saved | families.Family) -> families.Family:
    if not isinstance(state, dict):
        return state
    link = getattr(families.links, state["link"])(**state["link_options"])
    return getattr(families, state["family"])(link, check_link=False, **state["options"])
