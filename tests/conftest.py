import pytest
import structlog


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """No test, and no process that it starts, touches the user's cache of digests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RRNC_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def unconfigured_log():
    """`capture_logs` leaves structlog configured, and it would print on a later test's output."""
    yield
    structlog.reset_defaults()
