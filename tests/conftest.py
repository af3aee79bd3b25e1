import logging
import os

import pytest
from hypothesis import HealthCheck, settings

from lfibids.physics.models import get_model
from lfibids.training.protocols import DEMO
from lfibids.training.store import Store
from tests.datasets import QUICK, SHARED, make_phantom, run

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def store(tmp_path_factory):
    """No test sees or fills the user's own store."""
    os.environ["LFIBIDS_HOME"] = str(folder := tmp_path_factory.mktemp("store"))
    return folder


@pytest.fixture(autouse=True)
def log():
    """A command's log handler would outlive the stream that it was given."""
    yield
    logging.getLogger("lfibids").handlers.clear()


@pytest.fixture(scope="session")
def shipped():
    return lambda name, revision=None: (
        Store([]).obtain(get_model(name, None, revision), DEMO).networks
    )


@pytest.fixture(scope="session")
def phantom(tmp_path_factory):
    """A small dataset that no test may change."""
    return make_phantom(tmp_path_factory.mktemp("phantom") / "bids")


@pytest.fixture(scope="session")
def clean(phantom, tmp_path_factory):
    """The phantom's results under the `QUICK` options."""
    output = tmp_path_factory.mktemp("clean")
    assert run(phantom, output, *QUICK) == 0
    return output


@pytest.fixture
def real_scans():
    if not (SHARED / "data").is_dir():
        pytest.skip("the real scans are not ours to ship; set LFIBIDS_SHARED to use them")
    return SHARED / "data"
