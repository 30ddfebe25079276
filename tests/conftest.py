import pytest
import structlog


@pytest.fixture(autouse=True)
def unconfigured_log():
    """`capture_logs` leaves structlog configured, and it would print on a later test's output."""
    yield
    structlog.reset_defaults()
