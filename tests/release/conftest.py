import contextlib
import os

import pytest

from tests.release.builds import build_release, why_no_release
from tests.release.deployment import Deployment


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    if reason := why_no_release():
        pytest.skip(reason)
    base = tmp_path_factory.getbasetemp()
    # The folders of xdist's workers lie side by side in that of the run.
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    return build_release(shared / "release")


@pytest.fixture(params=["secret-channel", "shared-secret"])
def model(request):
    return request.param


@pytest.fixture
def deploy(release, tmp_path):
    with contextlib.ExitStack() as cleanup:
        yield lambda model, **options: Deployment(tmp_path, release, cleanup, model, **options)
