import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

pytest_plugins = ["experiments"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def one_thread_by_default(request):
    """The workers fill the cores. Tests of threads ask for them, or are in the module that is spared."""
    with threadpool_limits(None if request.path.name == "test_processes.py" else 1, "openmp"):
        yield


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which the project does not ship."""
    folder = Path(os.environ.get("VMLMM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: point VMLMM_DATA at them")
    return folder
