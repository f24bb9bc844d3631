import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from tests.interpreter import speed_up

# Each back end with every device that it can run on here.
ENGINES = [("torch", "cpu"), ("numba", "cpu")]
if torch.cuda.is_available():
    ENGINES.append(("torch", "cuda"))
# On Linux Triton's tests are never left out, so they fail if it is missing.
HAS_TRITON = sys.platform == "linux" or find_spec("triton") is not None
TRITON_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
if HAS_TRITON:
    ENGINES.append(("triton", TRITON_DEVICE))
    # Without a GPU the kernels run in Triton's interpreter. This must come before Triton is imported.
    os.environ["TRITON_INTERPRET"] = str(int(TRITON_DEVICE == "cpu"))
else:
    collect_ignore_glob = ["backends/triton/*"]


def pytest_collection_modifyitems(config, items):
    def too_slow(item):
        engine = item.callspec.params.get("engine") if hasattr(item, "callspec") else None
        return engine == ("triton", "cpu") and item.get_closest_marker("large")

    config.hook.pytest_deselected(items=[item for item in items if too_slow(item)])
    items[:] = [item for item in items if not too_slow(item)]


@pytest.fixture(scope="session", autouse=True)
def quick_interpreter(request):
    # With `-k "not triton"`, the tests run beside any version of Triton.
    if ("triton", "cpu") in ENGINES and any("triton" in item.nodeid for item in request.session.items):
        speed_up()


@pytest.fixture(params=ENGINES, ids="-".join)
def engine(request):
    return request.param


@pytest.fixture
def backend(engine):
    return engine[0]


@pytest.fixture
def device(engine):
    return torch.device(engine[1])


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("EPR_DATA"):
        pytest.skip("set EPR_DATA to the folder that holds bsds500, camvid and coco_panoptic")
    return Path(os.environ["EPR_DATA"]).resolve()


@pytest.fixture(params=sorted({device for _, device in ENGINES}))
def any_device(request):
    """For code that is the same on every back end."""
    return torch.device(request.param)
