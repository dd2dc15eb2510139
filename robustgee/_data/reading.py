"""From a formula or from arrays to a Dataset."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustgee._data.dataset import Dataset, DroppedRows
from robustgee._data.effects import EffectSet, with_effects, with_levels
from robustgee._data.formula.bars import refuse_repeated
from robustgee._data.formula.design import Design
from robustgee._data.formula.dialect import check_dialect
from robustgee._data.formula.lookup import FormulaInputs, find_frame, find_inputs, term_column
from robustgee._data.formula.text import missing_handled, sides, uses, variables
from robustgee._data.inputs import columns
from robustgee._data.inputs.arguments import (
    PerRow,
    arm_column,
    find_arguments,
    frequencies,
    implied_visits,
    scale_column,
    usable_rows,
)
from robustgee._data.inputs.frames import to_pandas
from robustgee._data.inputs.response import ResponseReader, evaluate_response, read_response
from robustgee._data.inputs.rows import align, column_of, complete_rows, subset_positions, take
from robustgee._data.inputs.spellings import warn_of_spellings
from robustgee._data.inputs.visits import warn_if_alphabetical, with_order_of_numbers, with_visits_in_order
from robustgee._data.random_formulas import RandomFormulas
from robustgee._typing import Array, Data, Subset, Values

# From pandas 3, a frame of the caller's that is changed later makes its own copy, so its columns can be shared.
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
# Columns of these types need no conversion.
_PLAIN_TYPES = (np.dtype(float), np.dtype(np.int64))

ARGUMENT_ORDER = "The second argument is groups and the third is data: write (formula, 'subject', data)."


class RandomArrays(NamedTuple):
    """The design of the correlated random effects, and the labels of each variance component."""

    exog_re: Values | None
    exog_vc: Mapping[str, Values] | None
    has_errors: bool = True


def from_formula(
    formula: str,
    data: Data | None,
    per_row: PerRow,
    subset: Subset | None,
    missing: str,
    scope: Mapping[str, Any],
    random: RandomFormulas | None = None,
    reader: ResponseReader = read_response,
    has_planned_visits: bool = False,
) -> Dataset:
    """Read the rows of the subset that are complete and have weight. ``scope`` holds the caller's variables.

    If the study ``has_planned_visits``, text that labels those is put in order of time.
    """
    _check_argument_order(per_row.groups, data)
    left, right = sides(formula)
    refuse_repeated(right)
    full_formula = formula if random is None else f"{left} ~ ({right}) + {random.text}"
    sources = {role: value for role, value in per_row.given().items() if isinstance(value, str) and role != "dep_data"}

    grouping_names = [] if random is None else random.grouping_columns

    # Find every column that the model reads.
    wanted = [*variables(full_formula), *sources.values(), *grouping_names]
    frame, by_label = find_frame(data, wanted, per_row.groups, scope)
    groupings = [column_of(frame, name, "A random effect") for name in grouping_names]
    arguments = find_arguments(per_row, frame, by_label)
    if arguments.get("time") is not None:
        warn_if_alphabetical(arguments["time"])
    if has_planned_visits:
        arguments["time"] = with_order_of_numbers(arguments["time"])
    inputs = find_inputs(full_formula, frame, scope, by_label)
    positions = subset_positions(subset, frame.index, by_label)
    found = _Found(frame.copy(deep=False), inputs, arguments, groupings, positions, sources)

    read = partial(_read, found, formula, full_formula, missing, random, has_planned_visits)
    dataset = read(reader)
    return replace(dataset, for_any_response=partial(read, None)) if dataset.n_missing else dataset


class _Found(NamedTuple):
    """The columns that a model reads, in all the rows, and the ``positions`` of its subset."""

    frame: pd.DataFrame
    inputs: FormulaInputs
    arguments: dict[str, pd.Series]
    groupings: list[pd.Series]
    positions: Array
    sources: dict[str, str]


def _read(
    found: _Found,
    formula: str,
    full_formula: str,
    missing: str,
    random: RandomFormulas | None,
    has_planned_visits: bool,
    reader: ResponseReader | None,
) -> Dataset:
    """Without a ``reader``, the response is not read, and is zero in every row."""
    frame, inputs, arguments, groupings, positions, sources = found
    left, right = sides(formula)
    all_names = variables(full_formula)

    # Choose the rows.
    may_be_missing = set(missing_handled(full_formula))
    if reader is None:
        may_be_missing |= set(variables(left)) - set(variables(sides(full_formula)[1]))
    required = [column for name, column in inputs.columns.items() if name not in may_be_missing]
    rows, n_weightless = usable_rows(required + groupings, arguments, positions, missing)
    visits = implied_visits(arguments, positions)

    # Evaluate both sides of the formula on those rows.
    clean = _clean_frame(frame, rows, inputs.columns, full_formula, left, may_be_missing)
    formula_scope = inputs.scope_at(rows)
    check_dialect(formula, clean, formula_scope)
    endog, level = pd.DataFrame({left: 0.0}, clean.index), None
    if reader is not None:
        endog, level = evaluate_response(left, clean, formula_scope)
    # A column that is read as Q(variable) is not among the formula's names.
    covariates = [name for name in inputs.columns if name in variables(right) or name not in all_names]
    if has_planned_visits:
        clean = with_visits_in_order(clean, covariates, take(arguments["groups"], rows), take(visits, rows))
    copies = None
    if "freq_weights" in arguments and not inputs.tables:
        # Stateful terms such as splines learn from the rows as they would stand one by one.
        copies = frequencies(take(arguments["freq_weights"], rows))
    design, exog, exog_names = Design.build(formula, clean, covariates, formula_scope, copies)

    # A term can be undefined in a complete row, as the log of a negative number is. Such a row counts as missing.
    if not np.isfinite(exog).all() or endog.isna().to_numpy().any():
        _reject_infinities([clean[name] for name in inputs.columns])
        defined = _defined_rows(endog, pd.DataFrame(exog, clean.index, exog_names), missing)
        rows = rows[defined]
        clean = clean.iloc[defined]
        endog = endog.iloc[defined]
        exog = exog[defined]

    dataset = _assemble(endog, exog, exog_names, arguments, visits, rows, reader or read_response)
    if level:
        dataset = replace(dataset, modelled_level=level)
    n_missing = len(positions) - len(rows) - n_weightless
    dataset = replace(
        dataset, n_missing=n_missing, n_weightless=n_weightless, sources=sources, design=design, frame=clean
    )
    if random is not None:
        dataset = random.attach(dataset, clean, formula_scope)
    if n_missing and dataset.has_time and (has_planned_visits or random is not None):
        dropped = np.setdiff1d(positions, rows, assume_unique=True)
        dataset = replace(dataset, dropped=_dropped_rows(dataset, frame, inputs.columns, arguments, dropped, left))
    # A formula that calls a column's methods for text deals with the spellings itself.
    as_spelt = [clean[name] for name in inputs.columns if f"{name}.str." not in full_formula]
    warn_of_spellings([*as_spelt, *_label_columns(dataset)])
    return dataset


def _dropped_rows(
    dataset: Dataset,
    frame: pd.DataFrame,
    used: dict[str, pd.Series],
    arguments: dict[str, pd.Series],
    rows: Array,
    response: str,
) -> DroppedRows:
    rows = rows[~columns.is_missing(arguments["groups"].iloc[rows])]
    frame = frame.iloc[rows].copy()
    has_response = np.ones(len(rows), dtype=bool)
    for name, column in used.items():
        frame[name] = column.array.take(rows)
        if name in variables(response):
            has_response &= ~columns.is_missing(frame[name])

    def values_of(role: str) -> pd.Index:
        return pd.Index(arguments[role].iloc[rows].tolist(), tupleize_cols=False)

    stratum = np.full(len(rows), -1)
    for role in arguments.keys() & {"scale_by", "cov_by"}:
        assert dataset.scale_labels is not None
        stratum = dataset.scale_labels.get_indexer(values_of(role))
    visit = dataset.visit_labels.get_indexer(values_of("time"))
    return DroppedRows(frame, values_of("groups"), visit, stratum, has_response)


def _check_argument_order(groups: object, data: object) -> None:
    """Raise if the groups and the data seem to have been swapped."""
    groups_look_like_data = isinstance(groups, pd.DataFrame) and groups.shape[1] > 1
    data_look_like_groups = getattr(data, "ndim", 1) < 2 and not isinstance(data, Mapping)
    if groups_look_like_data and data_look_like_groups:
        raise TypeError(ARGUMENT_ORDER)


def _clean_frame(
    frame: pd.DataFrame, rows: Array, used: dict[str, pd.Series], formula: str, left: str, may_be_missing: set[str]
) -> pd.DataFrame:
    """The given rows of the frame, with each column that the formula uses made ready for the engine."""
    clean = take(frame, rows).copy(deep=False)
    ways = uses(formula)
    response_names = variables(left)
    for name, given in used.items():
        column = columns.with_sas_zeros(given)
        handles_missing = name in may_be_missing
        can_be_shared = _COPIES_ON_WRITE and name in frame.columns and column.dtype in _PLAIN_TYPES and column is given
        if can_be_shared and not handles_missing:
            continue
        is_covariate = name not in response_names
        clean[name] = term_column(take(column, rows), ways.get(name, {"bare"}), is_covariate, handles_missing)
    return clean


def _label_columns(dataset: Dataset) -> list[pd.Series]:
    """The distinct labels of the subjects, of each other level, of the visits, and of a column in ``scale_by``."""
    all_labels = [dataset.subject_labels, *dataset.level_labels, dataset.visit_labels, dataset.scale_labels]
    return [pd.Series(labels) for labels in all_labels if labels is not None]


def _reject_infinities(used: list[pd.Series]) -> None:
    """Raise if the data themselves hold an infinity, so that the error names their column and not a term."""
    for column in used:
        if column.dtype.kind == "f":
            columns.numbers(column.dropna())


def _defined_rows(endog: pd.DataFrame, exog: pd.DataFrame, missing: str) -> Array:
    """The positions of the rows in which neither the response nor any column of the design is NaN."""
    terms = [column for table in (endog, exog) for _, column in table.items()]
    return complete_rows(terms, np.arange(len(endog)), missing)


def from_arrays(
    endog: Values,
    exog: Values,
    per_row: PerRow,
    missing: str,
    random: RandomArrays | None = None,
    reader: ResponseReader = read_response,
) -> Dataset:
    """Read the rows that are complete and have weight. The first pandas object of the two gives the index."""
    if exog is None or endog is None:
        raise ValueError("endog and exog are both required. To fit a formula, use robustgee.formula.api.")
    endog = to_pandas(endog)
    exog = to_pandas(exog)
    indexes = [values.index for values in (endog, exog) if isinstance(values, pd.Series | pd.DataFrame)]
    is_labelled = bool(indexes)
    index = indexes[0] if is_labelled else pd.RangeIndex(len(np.asanyarray(endog)))

    responses = _split(endog, index, "y")
    covariates = _split(exog, index, "x")
    arguments = find_arguments(per_row, pd.DataFrame(index=index), is_labelled)
    effects, labels = _random_columns(random, index)
    required = responses + covariates + effects + labels
    rows, n_weightless = usable_rows(required, arguments, np.arange(len(index)), missing)

    matrix = np.column_stack([columns.numbers(take(column, rows)) for column in covariates])
    if isinstance(exog, pd.Series | pd.DataFrame):
        names = [str(column.name) for column in covariates]
    else:
        names = _default_names(matrix)
    table = pd.concat([take(column, rows).reset_index(drop=True) for column in responses], axis=1).set_axis(index[rows])
    visits = implied_visits(arguments, np.arange(len(index)))
    dataset = _assemble(table, matrix, names, arguments, visits, rows, reader)

    if random is not None:
        sets = []
        if effects:
            correlated = pd.DataFrame({column.name: take(column, rows).array for column in effects}, index[rows])
            sets.append(EffectSet(correlated, [0] * correlated.shape[1]))
        for column in labels:
            sets.append(replace(EffectSet.intercept(index[rows]), labels=[take(column, rows)], name=str(column.name)))
        dataset = with_effects(dataset, sets, has_errors=random.has_errors)
    warn_of_spellings([*(column for _, column in table.items()), *_label_columns(dataset)])
    n_missing = len(index) - len(rows) - n_weightless
    return replace(dataset, labelled=is_labelled, n_missing=n_missing, n_weightless=n_weightless)


def _split(values: Any, index: pd.Index, role: str) -> list[pd.Series]:
    """The columns of a vector or table. Those without names are called after the role: "x", or "x1", "x2", ..."""
    if isinstance(values, pd.DataFrame):
        return [align(column, index, str(name)) for name, column in values.items()]
    if np.ndim(values) != 2:
        return [align(values, index, role)]
    vectors = np.asanyarray(values).T
    if len(vectors) == 1:
        return [align(vectors[0], index, role)]
    return [align(vector, index, f"{role}{number}") for number, vector in enumerate(vectors, start=1)]


def _random_columns(random: RandomArrays | None, index: pd.Index) -> tuple[list[pd.Series], list[pd.Series]]:
    """The columns of the correlated random effects, and the labels of the variance components in order of name."""
    if random is None:
        return [], []
    effects = []
    if random.exog_re is not None:
        effects = _split(to_pandas(random.exog_re), index, "z")
    if not isinstance(random.exog_vc, Mapping | None):
        raise TypeError(
            "exog_vc takes each component's labels, as in {'class': data['class']}, and not a VCSpec of matrices. For "
            "a component with slopes, use robust_mixedlm with a formula."
        )
    components = sorted((random.exog_vc or {}).items())
    labels = [align(values, index, name).rename(name) for name, values in components]
    return effects, labels


def _default_names(matrix: Array) -> list[str]:
    """Names in statsmodels' style: "const" for a column of ones, and "x1", "x2", ... for the others."""
    is_constant = (matrix == 1).all(axis=0)
    numbers = np.cumsum(~is_constant)
    return ["const" if constant else f"x{number}" for constant, number in zip(is_constant, numbers, strict=True)]


def _assemble(
    endog: pd.DataFrame,
    exog: Array,
    exog_names: list[str],
    arguments: dict[str, pd.Series],
    time: pd.Series,
    rows: Array,
    reader: ResponseReader,
) -> Dataset:
    """Check the values and build the dataset.

    ``endog`` and ``exog`` hold the chosen ``rows`` alone. ``arguments`` and ``time`` still hold every row.
    """
    arguments = {role: take(column, rows) for role, column in arguments.items()}
    response_columns = [column for _, column in endog.items()]
    response, trials, level, categories = reader(response_columns)
    if len(set(exog_names)) < len(exog_names):
        raise ValueError(f"Some columns of exog share a name: {exog_names}. Rename them.")
    columns.require_finite(exog, endog.index, exog_names)

    numbers: dict[str, Any] = {}
    for role in ("offset", "exposure", "weights", "var_weights"):
        if role in arguments:
            numbers[role] = columns.numbers(arguments[role])
    if "exposure" in numbers:
        remedy = "Drop rows with no exposure."
        columns.require(numbers["exposure"] > 0, arguments["exposure"], "must be positive", remedy)
    subject, subject_labels = columns.subjects(arguments["groups"])
    if "freq_weights" in arguments:
        numbers["frequencies"] = frequencies(arguments["freq_weights"])
    if "scale_by" in arguments:
        numbers["scale_values"], numbers["scale_labels"] = scale_column(arguments["scale_by"])
    if "cov_by" in arguments:
        numbers["scale_values"], numbers["scale_labels"] = arm_column(arguments["cov_by"])
    visit, visit_times, visit_labels = columns.visits(take(time, rows))

    dataset = Dataset(
        endog=response,
        exog=exog,
        endog_name=str(response_columns[0].name),
        exog_names=list(exog_names),
        index=endog.index,
        subject=subject,
        subject_labels=subject_labels,
        visit=visit,
        visit_times=visit_times,
        visit_labels=visit_labels,
        has_time="time" in arguments,
        trials=trials,
        modelled_level=level,
        categories=categories,
        **numbers,
    )
    return with_levels(dataset, [column for role, column in arguments.items() if role.startswith("level")])
