"""The results of a mixed model for repeated measures."""

import numpy as np
import pandas as pd

from robustgee._estimators.mmrm.frames import MOST_VISITS, Frames
from robustgee._messages import NotAvailable, level_label
from robustgee._numerics.linalg import to_correlation
from robustgee._pickling import pickled_as
from robustgee._results.likelihood import Likelihood
from robustgee._results.results import RobustGEEResults
from robustgee._statsmodels.formatting import frame_table
from robustgee._statsmodels.table import Table

# The summary shows the covariance if it has at most this many visits.
_MOST_SHOWN = 8


@pickled_as("MMRMResults")
class MMRMResults(Likelihood, RobustGEEResults):
    """The results of an MMRM, which have all the members of :class:`RobustGEEResults` as well.

    As in R's mmrm, ``aic`` and ``bic`` count the parameters of the covariance alone, even under ``reml=False``. So
    they compare only fits with the same formula for the mean. The sample size of ``bic`` is the number of subjects.
    """

    def _criteria_sizes(self) -> tuple[int, int]:
        return self.cov_struct.dep_params.size, self._analysis.estimates.n_subjects

    @property
    def cov_within(self) -> pd.DataFrame:
        """The fitted covariance of the visits. Under ``cov_by``, the rows are indexed by its level and the visit."""
        dataset = self._analysis.study.dataset
        if len(dataset.visit_times) > MOST_VISITS:
            raise NotAvailable(f"There are over {MOST_VISITS} times, so no matrix is formed. Use cov_struct.summary().")
        frames = Frames.complete(dataset.visit_times, len(self.cov_struct.dep_params))
        tables = map(self._analysis.study.visit_frame, self.cov_struct.matrices(self.cov_struct.dep_params, frames))
        if dataset.scale_labels is None:
            return next(tables)
        return pd.concat(tables, keys=dataset.scale_labels)

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The fitted correlation of the visits, laid out as ``cov_within`` is."""
        table = self.cov_within
        matrices = table.to_numpy().reshape(-1, table.shape[1], table.shape[1])
        return pd.DataFrame(np.vstack([to_correlation(matrix) for matrix in matrices]), table.index, table.columns)

    def _summary_extras(self) -> tuple[list[Table], list[str]]:
        tables = []
        if len(self._analysis.study.dataset.visit_times) <= _MOST_SHOWN:
            table = self.cov_within.rename(columns=level_label)
            labels = [" ".join(map(level_label, row if isinstance(row, tuple) else [row])) for row in table.index]
            tables.append(frame_table(table.set_axis(labels), "Covariance of the visits"))
        return tables, self._likelihood_notes()
