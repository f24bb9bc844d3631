import pytest

from tests.lightning.loops import PACKAGES


@pytest.fixture(params=PACKAGES, ids=lambda package: package.__name__)
def pl(request):
    return request.param
