import asyncio

import pytest

from rrnc_net.network.model import Model


@pytest.fixture(params=[model.value for model in Model])
def model(request):
    return request.param


@pytest.fixture
async def no_loop_errors():
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    yield
    assert not errors
