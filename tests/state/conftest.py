import pytest

from tests.state.feeding import FUNCTIONS


@pytest.fixture(params=FUNCTIONS, ids=lambda cls: cls.__name__)
def cls(request):
    return request.param
