import os

import matplotlib
import pytest
from hypothesis import settings
from support import ESTIMATORS, WITH_MMRM

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=8)
settings.load_profile("seeded")


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    """The name of each formula function in turn."""
    return request.param


@pytest.fixture(params=WITH_MMRM)
def any_estimator(request):
    return request.param


def pytest_report_header():
    import pandas
    import statsmodels

    engine = os.environ.get("SM_FORMULA_ENGINE", "patsy")
    return f"statsmodels {statsmodels.__version__}, pandas {pandas.__version__}, {engine}"
