"""From a formula or from arrays to a Dataset."""

import copy
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustgee._data import columns
from robustgee._data.arguments import PerRow, find_arguments, frequencies, implied_visits, usable_rows
from robustgee._data.dataset import Dataset
from robustgee._data.design import Design, current_engine, evaluate
from robustgee._data.dialect import check_dialect
from robustgee._data.formulas import missing_handled, sides, uses, variables
from robustgee._data.frames import as_frame, to_pandas
from robustgee._data.levels import Component, RandomFormulas, with_effects, with_levels
from robustgee._data.rows import align, column_of, complete_rows, subset_positions, take
from robustgee._messages import warn
from robustgee._typing import Array, Data, Subset, Values

# Text is taken for mistyped numbers if it has more than this many levels, and this share of them look like numbers.
_FEW_LEVELS, _MOSTLY_NUMBERS = 5, 0.6
# From pandas 3, a frame of the caller's that is changed later makes its own copy, so plain columns can be shared.
_COPIES_ON_WRITE, _PLAIN = int(pd.__version__.partition(".")[0]) >= 3, (np.dtype(float), np.dtype(np.int64))


class RandomArrays(NamedTuple):
    """The design of the correlated random effects, and the labels of each variance component."""

    exog_re: Values | None
    exog_vc: Mapping[str, Values] | None


class FormulaMatrix(np.ndarray):
    """A design matrix that knows the dataset it came from, as patsy's knows its formula.

    A model from a formula goes through its constructor, which a subclass may extend. This spares it a second reading.
    """

    dataset: Dataset | None = None


def as_arrays(dataset: Dataset) -> tuple[Array, Array, Array]:
    """The ``endog``, ``exog`` and ``groups`` from which ``from_arrays`` returns this dataset."""
    exog = dataset.exog.view(FormulaMatrix)
    exog.dataset = dataset
    return dataset.endog, exog, dataset.subject_labels.to_numpy()[dataset.subject]


def from_formula(
    formula: str,
    data: Data | None,
    per_row: PerRow,
    subset: Subset | None,
    missing: str,
    scope: Mapping[str, Any],
    random: RandomFormulas | None = None,
) -> Dataset:
    if (
        isinstance(per_row.groups, pd.DataFrame)
        and per_row.groups.shape[1] > 1
        and getattr(data, "ndim", 1) < 2
        and not isinstance(data, Mapping)
    ):
        raise TypeError("The second argument is groups and the third is data: write (formula, 'subject', data).")
    left, right = sides(formula)
    whole = formula if random is None else f"{left} ~ ({right}) + {random.text}"
    sources = {role: value for role, value in per_row.given().items() if isinstance(value, str) and role != "dep_data"}
    frame, by_label = _frame(data, [*variables(whole), *sources.values()], per_row, scope)
    arguments = find_arguments(per_row, frame, by_label)
    used, outside, tables = collect(whole, frame, scope, by_label)
    checked = [column for name, column in used.items() if name not in missing_handled(whole)]
    positions = subset_positions(subset, frame.index, by_label)
    rows, n_weightless = usable_rows(checked, arguments, positions, missing)
    visits = implied_visits(arguments, positions)

    clean, ways = take(frame, rows).copy(deep=False), uses(whole)
    for name, column in used.items():
        handled = name in missing_handled(whole)
        if _COPIES_ON_WRITE and name in frame.columns and column.dtype in _PLAIN and not handled:
            continue
        clean[name] = term_column(take(column, rows), ways.get(name, {"bare"}), name not in variables(left), handled)
    names = outside | {
        name: table.iloc[rows] if hasattr(table, "iloc") else table[rows] for name, table in tables.items()
    }
    check_dialect(formula, clean, names)
    endog, level = _evaluate_response(left, clean, names)
    covariates = [name for name in used if name in variables(right) or name not in variables(whole)]
    # Stateful terms such as splines learn from the rows as they would stand one by one.
    copies = None if tables or "freq_weights" not in arguments else frequencies(take(arguments["freq_weights"], rows))
    design, exog, exog_names = Design.build(formula, clean, covariates, names, copies)
    if not np.isfinite(exog).all() or endog.isna().to_numpy().any():
        for column in (clean[name] for name in used if clean[name].dtype.kind == "f"):
            columns.numbers(column.dropna())
        terms = [
            column for table in (endog, pd.DataFrame(exog, clean.index, exog_names)) for _, column in table.items()
        ]
        defined = complete_rows(terms, np.arange(len(rows)), missing)
        rows, clean, endog, exog = rows[defined], clean.iloc[defined], endog.iloc[defined], exog[defined]
    dataset = _assemble(endog, exog, exog_names, arguments, visits, rows)
    dataset = replace(dataset, modelled_level=level or dataset.modelled_level)
    dataset = dataset if random is None else random.attach(dataset, clean, names)
    n_missing = len(positions) - len(rows) - n_weightless
    return replace(dataset, n_missing=n_missing, n_weightless=n_weightless, sources=sources, design=design, frame=clean)


def from_arrays(
    endog: Values, exog: Values, per_row: PerRow, missing: str, random: RandomArrays | None = None
) -> Dataset:
    if isinstance(exog, FormulaMatrix) and exog.dataset is not None:
        if endog is not exog.dataset.endog or len(per_row.given()) > 1:
            raise TypeError("A model from a formula takes all its rows from the formula's data. Change those instead.")
        return exog.dataset
    if exog is None or endog is None:
        raise ValueError("endog and exog are both required. To fit a formula, use robustgee.formula.api.")
    endog, exog = to_pandas(endog), to_pandas(exog)
    indexed = [values.index for values in (endog, exog) if isinstance(values, pd.Series | pd.DataFrame)]
    index = indexed[0] if indexed else pd.RangeIndex(len(np.asanyarray(endog)))
    responses, covariates = (_split(values, index, role) for values, role in ((endog, "y"), (exog, "x")))
    arguments = find_arguments(per_row, pd.DataFrame(index=index), bool(indexed))
    slopes = [] if random is None or random.exog_re is None else _split(to_pandas(random.exog_re), index, "z")
    labels = [
        align(values, index, name).rename(name) for name, values in sorted(((random and random.exog_vc) or {}).items())
    ]
    rows, n_weightless = usable_rows(
        responses + covariates + slopes + labels, arguments, np.arange(len(index)), missing
    )
    matrix = np.column_stack([columns.numbers(take(column, rows)) for column in covariates])
    names = [str(column.name) for column in covariates]
    if not isinstance(exog, pd.Series | pd.DataFrame):
        constant = (matrix == 1).all(axis=0)
        names = [
            "const" if is_one else f"x{number}" for is_one, number in zip(constant, np.cumsum(~constant), strict=True)
        ]
    table = pd.concat([take(column, rows).reset_index(drop=True) for column in responses], axis=1).set_axis(index[rows])
    dataset = _assemble(table, matrix, names, arguments, implied_visits(arguments, np.arange(len(index))), rows)
    if random is not None:
        correlated = (
            pd.DataFrame({column.name: take(column, rows).array for column in slopes}, index[rows]) if slopes else None
        )
        dataset = with_effects(
            dataset, correlated, [Component(str(column.name), take(column, rows)) for column in labels]
        )
    return replace(
        dataset, labelled=bool(indexed), n_missing=len(index) - len(rows) - n_weightless, n_weightless=n_weightless
    )


def _split(values: Any, index: pd.Index, role: str) -> list[pd.Series]:
    if isinstance(values, pd.DataFrame):
        return [align(column, index, str(name)) for name, column in values.items()]
    if np.ndim(values) == 2:
        table = np.asanyarray(values).T
        return [align(column, index, role + str(number + 1) * (len(table) > 1)) for number, column in enumerate(table)]
    return [align(values, index, role)]


def _frame(data: Data | None, names: list[str], per_row: PerRow, scope: Mapping[str, Any]) -> tuple[pd.DataFrame, bool]:
    """The data, or the caller's own variables; and whether the index is the caller's and so means something."""
    if data is not None:
        frame = as_frame(data)
        return frame, frame is data or (
            isinstance(data, Mapping) and any(isinstance(v, pd.Series) for v in data.values())
        )
    groups: Any = scope.get(per_row.groups) if isinstance(per_row.groups, str) else per_row.groups
    if np.ndim(groups) == 0:
        raise ValueError("With no data, groups must be an array, or the name of one in the calling scope.")
    found = {name: scope[name] for name in names if name in scope}
    series = [value for value in (*found.values(), groups) if isinstance(value, pd.Series)]
    index = series[0].index if series else pd.RangeIndex(len(groups))
    vectors = {
        name: align(value, index, name).array for name, value in found.items() if _dimensions(value, len(index)) == 1
    }
    return pd.DataFrame(vectors, index=index), bool(series)


def _dimensions(value: object, n_rows: int) -> int:
    """1 or 2 for a vector or table that has a value for each row, and 0 for anything else."""
    if isinstance(value, pd.Series):
        return int(len(value) >= n_rows)
    if not isinstance(value, np.ndarray | pd.DataFrame | pd.Index | pd.Categorical | list) or np.ndim(value) == 0:
        return 0
    return np.ndim(value) * (len(value) == n_rows)


def collect(
    formula: str, frame: pd.DataFrame, scope: Mapping[str, Any], by_label: bool
) -> tuple[dict[str, pd.Series], dict[str, Any], dict[str, Any]]:
    """What the formula reads: columns, the caller's functions and constants, and the caller's tables."""
    used, outside, tables, values = {}, {}, {}, variables(formula)
    for name in variables(formula, called=True):
        if name in values and (name in frame.columns or name in frame.index.names):
            used[name] = column_of(frame, name, "The formula")
        elif name in scope:
            # Arrays from the caller's scope must lose the same rows as the data.
            dimensions = _dimensions(scope[name], len(frame)) if name in values else 0
            if dimensions == 1:
                used[name] = align(scope[name], frame.index, name, by_label).rename(name)
            elif dimensions == 2:
                tables[name] = scope[name] if hasattr(scope[name], "iloc") else np.asarray(scope[name])
            elif name in values or callable(scope[name]):
                outside[name] = (
                    copy.copy(scope[name]) if isinstance(scope[name], np.ndarray | list | dict) else scope[name]
                )
                if isinstance(scope[name], str) and f"Q({name})" in formula:
                    used[scope[name]] = column_of(frame, scope[name], "The formula")
    return used, outside, tables


def term_column(
    column: pd.Series, ways: set[str], is_covariate: bool, handles_missing: bool
) -> pd.api.extensions.ExtensionArray | Array:
    """Text becomes categories, for speed and to shed unused levels, unless an expression would notice."""
    name, was_text = column.name, not columns.is_categorical(column)
    if handles_missing:
        column = column.mask(columns.is_missing(column))
    if handles_missing or ("computed" in ways and not was_text):
        return column.array.copy()
    if ways == {"coded"} and pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer"):
        column = column.astype(str)
    column = columns.plain(column)
    if "bare" in ways and column.dtype.kind in "mM":
        columns.numbers(column)
    if ways == {"coded"} and isinstance(column.dtype, pd.DatetimeTZDtype):
        return pd.Categorical(column)  # patsy cannot read the zone otherwise.
    if was_text and columns.is_categorical(column):
        levels = pd.Series(column.cat.categories.astype(str))
        if (
            "bare" in ways
            and is_covariate
            and len(levels) > _FEW_LEVELS
            and columns.look_like_numbers(levels).mean() > _MOSTLY_NUMBERS
        ):
            warn(
                f"{name!r} holds numbers stored as text, such as {levels[0]!r}, and is fitted as {len(levels)} "
                f"categories. Convert it with pandas.to_numeric, or write C({name}) if categories are meant."
            )
        if "computed" in ways:
            return np.asarray(column, dtype=object)
    return column.array.copy()


def _evaluate_response(left: str, frame: pd.DataFrame, scope: dict[str, Any]) -> tuple[pd.DataFrame, str | None]:
    """One column, or successes and failures; and the level that is modelled, if the formula made a factor."""
    names = [name for name in variables(left) if name in frame.columns]
    if len(names) == 1 and left in (names[0], f"Q({names[0]!r})", f'Q("{names[0]}")', f"`{names[0]}`"):
        return frame[names].set_axis([left.strip("`")], axis=1), None
    try:
        matrix, column_names, _ = evaluate("0 + " + left, frame, scope, current_engine())
    except ValueError:
        for name in names:  # Text where a number belongs is the likeliest cause, and has a plainer message.
            columns.numbers(frame[name])
        raise
    # Two levels of one factor come out as "name[a]" and "name[b]"; the columns of an array as "name[0]" and "name[1]".
    stems = {name.rpartition("[")[0] for name in column_names}
    if (
        len(column_names) == 2
        and len(stems - {""}) == 1 == len(stems)
        and ("C(" in left or not column_names[1].endswith("[1]"))
    ):
        level = column_names[1].rpartition("[")[2].removesuffix("]").removeprefix("T.")
        return pd.DataFrame(matrix[:, 1:], frame.index, [left.strip()]), level
    # Formulaic turns a comparison into one column of numbers.
    is_logical = re.search("[<>]|[=!]=", left) and matrix.shape[1] == 1 and np.isin(matrix, [0, 1]).all()
    return pd.DataFrame(matrix, frame.index, column_names), "True" if is_logical else None


def _assemble(
    endog: pd.DataFrame,
    exog: Array,
    exog_names: list[str],
    arguments: dict[str, pd.Series],
    time: pd.Series,
    rows: Array,
) -> Dataset:
    arguments = {role: take(column, rows) for role, column in arguments.items()}
    index, parts = endog.index, [column for _, column in endog.items()]
    if len(parts) > 2:
        raise ValueError(f"The response has {len(parts)} columns. Give one, or successes and failures for a binomial.")
    response, level = columns.response(parts[0])
    trials = None
    if len(parts) == 2:
        for part in parts:
            counts = columns.numbers(part)
            columns.require(
                (counts >= 0) & (counts == np.rint(counts)),
                part,
                "must be a count of successes or failures",
                "To compute one response from several columns, wrap it in I().",
            )
        trials = response + counts
        columns.require(trials > 0, parts[1], "must leave at least one trial", "Drop the rows with no trials.")
        response = response / trials
    if len(set(exog_names)) < len(exog_names):
        raise ValueError(f"Some columns of exog share a name: {exog_names}. Rename them.")
    if not np.isfinite(exog).all():
        worst = int(np.argmin(np.isfinite(exog).all(axis=0)))
        columns.numbers(pd.Series(exog[:, worst], index, name=exog_names[worst]))
    numbers: dict[str, Any] = {
        role: columns.numbers(arguments[role]) for role in ("offset", "exposure", "weights") if role in arguments
    }
    if "exposure" in numbers:
        columns.require(
            numbers["exposure"] > 0, arguments["exposure"], "must be positive", "Drop rows with no exposure."
        )
    subject, subject_labels = columns.subjects(arguments["groups"])
    if "freq_weights" in arguments:
        numbers["frequencies"] = frequencies(arguments["freq_weights"])
    dataset = Dataset(
        response, exog, str(parts[0].name), list(exog_names), index, subject, subject_labels,
        *columns.visits(take(time, rows)),
        has_time="time" in arguments, trials=trials, modelled_level=level, **numbers,
    )  # fmt: skip
    return with_levels(dataset, [column for role, column in arguments.items() if role.startswith("level")])
