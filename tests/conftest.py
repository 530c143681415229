import gc
import os

import pytest
import samples
from hypothesis import HealthCheck, Phase, settings

# The tests run in one process for each core, and those processes inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Python looks for garbage after every 700 objects, which takes a few per cent of the time here.
gc.set_threshold(50_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    phases=[Phase.explicit, Phase.generate],  # a smaller seed explains nothing
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def frame():
    return samples.frame().copy()


@pytest.fixture
def sample():
    return samples.sample().copy()


@pytest.fixture
def design(sample, frame):
    return samples.pps(sample, frame)


@pytest.fixture
def clusters():
    return samples.clusters()


@pytest.fixture
def ordinary(clusters):
    return clusters.survey(**samples.FIRST_STAGE, fpc="population")
