import gc

import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

plt.switch_backend("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `make test-quick`")
    config.addinivalue_line("markers", "slow_after_first: every case of a parametrised test but the first is slow")


@pytest.hookimpl(tryfirst=True)  # before -m selects by the markers
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first"):
            if item.function in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(item.function)


def pytest_collection_finish():
    # Otherwise every full collection of garbage walks through all the imported modules and collected tests.
    gc.freeze()
    gc.set_threshold(20_000)  # at the usual 700 new objects, collecting takes seconds in all


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
