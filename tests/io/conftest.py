import pytest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "étiquettes 1.PNG"  # Whatever the format: the name must not matter.
