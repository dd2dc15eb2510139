"""Which rows belong to which subject, and when they were seen."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from robustgee._numerics.groups import SPARSE_FROM, membership, sparse_product, with_entries
from robustgee._numerics.linalg import is_by_columns
from robustgee._typing import Array, Crossed

# Speed only: the cells in a block of subjects of one size, which stays in the processor's cache.
_BLOCK_CELLS = 60_000
# Speed only: the cells in a part, which is a run of consecutive subjects that stays in the processor's cache.
_PART_CELLS = 120_000
# Beyond this many rows the parts are not kept, since memory then matters more than the time that they save.
_CACHED_ROWS = 3_000_000

# Each layout's parts, by their number of rows, kept for as long as the layout lives.
_PARTS: "WeakKeyDictionary[Layout, dict[int, list[tuple[slice, Layout]]]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Layout:
    """The N rows of K subjects, sorted by subject and then by time. A working structure's methods are given one.

    Attributes
    ----------
    bounds : array (K + 1,)
        Subject ``i`` has the rows from ``bounds[i]`` up to ``bounds[i + 1]``.
    visit : array (N,)
        Each row's place in ``visit_times``.
    visit_times : array
        The distinct times of the whole study, in order.
    levels : array (N, L) or None
        Each row's label, as a number, at each level within its subject: the columns of ``dep_data``.
    effects : array (N, q) or None
        The design of a mixed model's random effects.
    crossed : str or None
        How the ``levels`` of a mixed model cross: "within subjects" or "across subjects". It is None if they are
        nested.
    dropout_weights : array (N,) or None
        Under ``dropout``, one over the probability that each row's subject had not yet left. A pair of rows has the
        weight of its later row.

    Examples
    --------
    The first subject has two rows and the second has three.

    >>> import numpy as np
    >>> from robustgee.cov_struct import Layout
    >>> layout = Layout(np.array([0, 2, 5]), np.array([0, 1, 0, 1, 2]), np.array([0.0, 1.0, 2.0]))
    >>> values = np.array([1.0, 3.0, 2.0, 4.0, 9.0])
    >>> layout.sums(values).tolist()
    [4.0, 15.0]
    >>> (values - layout.expand(layout.means(values))).tolist()
    [-1.0, 1.0, -3.0, -1.0, 4.0]
    """

    bounds: Array
    visit: Array
    visit_times: Array
    levels: Array | None = field(default=None, kw_only=True)
    effects: Array | None = field(default=None, kw_only=True)
    crossed: Crossed | None = field(default=None, kw_only=True)
    dropout_weights: Array | None = field(default=None, kw_only=True)

    @property
    def n_rows(self) -> int:
        """The number of rows, N."""
        return len(self.visit)

    @property
    def n_subjects(self) -> int:
        """The number of subjects, K."""
        return len(self.bounds) - 1

    @cached_property
    def sizes(self) -> Array:
        """(K,): each subject's number of rows."""
        return self.bounds[1:] - self.bounds[:-1]

    @cached_property
    def subject(self) -> Array:
        """(N,): each row's subject, numbered from 0."""
        return self.expand(np.arange(self.n_subjects))

    @cached_property
    def time(self) -> Array:
        """(N,): each row's time. Dates count in days."""
        return self.visit_times[self.visit]

    @cached_property
    def _membership(self) -> sparse.csr_array:
        return membership(self.bounds)

    def sums(self, values: Array) -> Array:
        """Sum the values over each subject's rows.

        Parameters
        ----------
        values : array (N,) or (N, q)
            A value, or a row of values, for each row of the layout.
        """
        if self.n_rows < SPARSE_FROM or values.ndim > 2:
            return np.add.reduceat(values, self.bounds[:-1], axis=0)
        return sparse_product(self._membership, values)

    def weighted_sums(self, weights: Array, values: Array) -> Array:
        """Sum the values over each subject's rows, with each row multiplied by its weight.

        Parameters
        ----------
        weights : array (N,)
            The weight of each row.
        values : array (N, q)
            A row of values for each row of the layout.
        """
        if self.n_rows < SPARSE_FROM:
            return self.sums(weights[:, None] * values)
        return sparse_product(with_entries(self._membership, weights), values)

    def means(self, values: Array) -> Array:
        """Average the values over each subject's rows.

        Parameters
        ----------
        values : array (N,) or (N, q)
            A value, or a row of values, for each row of the layout.
        """
        return (self.sums(values).T / self.sizes).T

    def expand(self, values: Array) -> Array:
        """Repeat each subject's value for each of its rows.

        Parameters
        ----------
        values : array (K, ...)
            A value, or an array of values, for each subject.
        """
        if is_by_columns(values):
            return np.repeat(values.T, self.sizes, axis=1).T
        return np.repeat(values, self.sizes, axis=0)

    def earlier_sums(self, values: Array) -> Array:
        """For each row, sum the values over its subject's earlier rows.

        Parameters
        ----------
        values : array (N, ...)
            A value, or an array of values, for each row.

        Returns
        -------
        array (N, ...)
            The sums, which leave out the row itself. In a subject's first row they are 0, up to rounding.

        Examples
        --------
        >>> import numpy as np
        >>> from robustgee.cov_struct import Layout
        >>> layout = Layout(np.array([0, 2, 5]), np.array([0, 1, 0, 1, 2]), np.array([0.0, 1.0, 2.0]))
        >>> layout.earlier_sums(np.array([1.0, 3.0, 2.0, 4.0, 9.0])).tolist()
        [0.0, 1.0, 0.0, 2.0, 6.0]
        """
        return earlier_sums(values, self.bounds)

    @cached_property
    def places(self) -> Array:
        """(N,): how many earlier rows each row's subject has."""
        return np.arange(self.n_rows) - self.expand(self.bounds[:-1])

    def neighbours(self, lag: int = 1) -> tuple[Array, Array]:
        """Find every pair of rows that are ``lag`` rows apart within a subject.

        Parameters
        ----------
        lag : int
            The distance in rows, which is not the distance in visits if a subject has missed some.

        Returns
        -------
        earlier : array of int
            The earlier row of each pair.
        later : array of int
            The later row of each pair.

        Examples
        --------
        >>> import numpy as np
        >>> from robustgee.cov_struct import Layout
        >>> layout = Layout(np.array([0, 2, 5]), np.array([0, 1, 0, 1, 2]), np.array([0.0, 1.0, 2.0]))
        >>> earlier, later = layout.neighbours()
        >>> earlier.tolist(), later.tolist()
        ([0, 2, 3], [1, 3, 4])
        """
        n_candidates = max(self.n_rows - lag, 0)
        earlier = np.flatnonzero(self.subject[lag:] == self.subject[:n_candidates])
        return earlier, earlier + lag

    def blocks(self, cells_per_subject: int) -> Iterator[tuple[Array, Array]]:
        """Go through the subjects in blocks that have the same number of rows, so that their matrices can be stacked.

        Parameters
        ----------
        cells_per_subject : int
            Roughly how many numbers will be computed for each subject. The blocks are made small enough for those to
            stay in the processor's cache.

        Yields
        ------
        subjects : array (k,)
            The numbers of the block's subjects.
        rows : array (k, size)
            The rows of each of those subjects, in order of time.

        Examples
        --------
        >>> import numpy as np
        >>> from robustgee.cov_struct import Layout
        >>> layout = Layout(np.array([0, 2, 5]), np.array([0, 1, 0, 1, 2]), np.array([0.0, 1.0, 2.0]))
        >>> for subjects, rows in layout.blocks(cells_per_subject=9):
        ...     print(subjects.tolist(), rows.tolist())
        [0] [[0, 1]]
        [1] [[2, 3, 4]]
        """
        by_size = np.argsort(self.sizes, kind="stable")
        size_changes = np.flatnonzero(np.diff(self.sizes[by_size])) + 1
        block_length = max(_BLOCK_CELLS // cells_per_subject, 1)
        for same_size in np.split(by_size, size_changes):
            for first in range(0, len(same_size), block_length):
                subjects = same_size[first : first + block_length]
                size = self.sizes[subjects[0]]
                yield subjects, self.bounds[subjects, None] + np.arange(size)


def earlier_sums(values: Array, bounds: Array) -> Array:
    """For each row, the sum over the earlier rows of its run. Run ``i`` is from ``bounds[i]`` up to ``bounds[i + 1]``.

    One cumulative sum serves all the runs. Each run begins by subtracting the total of the one before, so the sum
    stays small and rounding does not build up.
    """
    steps = np.empty_like(values, float)
    steps[0] = 0
    steps[1:] = values[:-1]
    totals = np.add.reduceat(values, bounds[:-1], axis=0)
    steps[bounds[1:-1]] -= totals[:-1]
    return np.cumsum(steps, axis=0, out=steps)


def rows_of(layout: Layout, subjects: Array) -> tuple[Array, Array]:
    """The rows of these subjects, one subject after another, and the subjects' bounds among those rows."""
    sizes = layout.sizes[subjects]
    bounds = np.concatenate([[0], np.cumsum(sizes)])
    # Each new row comes from the old row that is as far from it as its subject's first row has moved.
    return np.repeat(layout.bounds[subjects] - bounds[:-1], sizes) + np.arange(bounds[-1]), bounds


def parts_of(layout: Layout, n_columns: int) -> list[tuple[slice, Layout]]:
    """Split the layout into runs of whole subjects, whose rows of a table stay in the processor's cache.

    The table has ``n_columns`` columns. Returns the rows of each part, and its own layout.
    """
    length = max(_PART_CELLS // max(n_columns, 1), SPARSE_FROM + 1000)
    if layout.n_rows < 2 * length:
        return [(slice(None), layout)]
    if layout.n_rows > _CACHED_ROWS:
        return _split(layout, length)
    known = _PARTS.setdefault(layout, {})
    if length not in known:
        known[length] = _split(layout, length)
    return known[length]


def _split(layout: Layout, length: int) -> list[tuple[slice, Layout]]:
    """Parts of about ``length`` rows each."""
    first_subjects = layout.bounds.searchsorted(np.arange(0, layout.n_rows, length))
    cuts = np.unique(np.append(first_subjects, layout.n_subjects))
    return [_part(layout, start, stop) for start, stop in pairwise(cuts.tolist())]


def _part(layout: Layout, start: int, stop: int) -> tuple[slice, Layout]:
    """The rows and the layout of the subjects from ``start`` up to ``stop``. It has no levels or random effects."""
    rows = slice(layout.bounds[start], layout.bounds[stop])
    weights = None if layout.dropout_weights is None else layout.dropout_weights[rows]
    bounds = layout.bounds[start : stop + 1] - rows.start
    return rows, Layout(bounds, layout.visit[rows], layout.visit_times, dropout_weights=weights)
