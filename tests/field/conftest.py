import pytest

from rrnc_net import field


@pytest.fixture(params=field.available_kernels())
def kernel(request):
    return field.get_kernel(request.param)


@pytest.fixture(scope="session")
def oracle():
    """Imported late, because galois takes seconds to start."""
    from tests.field import oracle

    return oracle
