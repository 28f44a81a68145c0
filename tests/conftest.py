import gc
import os

# The tests run in two processes, and BLAS threads on top of those only fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from benchmarks.samples import gaussian_model

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector its walks over the libraries, which never become garbage."""
    gc.freeze()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def model(rng):
    """Three Gaussians a, b and c, of widths 1, 1.5 and 2."""
    return gaussian_model([0, 1, 2], [1, 1.5, 2], [300, 200, 400], rng)
