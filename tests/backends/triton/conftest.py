import pytest
import torch

from epr_torch._backends import choice
from epr_torch._backends.triton import runtime
from tests.conftest import TRITON_DEVICE


@pytest.fixture
def first_use(monkeypatch):
    """As on a GPU that has not been used yet: "auto" tries Triton."""
    monkeypatch.setitem(choice._FASTEST, TRITON_DEVICE, choice._FASTEST["cuda"])
    monkeypatch.setattr(choice, "_chosen", {})
    monkeypatch.setattr(choice, "_warned", set())


@pytest.fixture
def gpu_blocks(monkeypatch):
    """The interpreter, too, takes the block sizes of a GPU."""
    monkeypatch.setattr(runtime, "block", lambda size, needed, most: size)


@pytest.fixture
def checked_memory(monkeypatch):
    """Fails on an access outside a launch's tensors, which the interpreter would let pass."""
    if not runtime.INTERPRETED:
        yield
        return
    from triton.runtime.interpreter import interpreter_builder

    spans, accesses, launch = [], [], runtime.launch

    def recording(kernel, programs, *arguments, **constants):
        tensors = [value for value in arguments if isinstance(value, torch.Tensor)]
        spans[:] = [(tensor.data_ptr(), tensor[(-1,) * tensor.ndim].data_ptr()) for tensor in tensors]
        launch(kernel, programs, *arguments, **constants)

    def guard(name, pointers_at, mask_at):
        access = getattr(interpreter_builder, name)

        def guarded(*arguments, **options):
            addresses = arguments[pointers_at].data
            addresses = addresses if mask_at is None else addresses[arguments[mask_at].data]
            # All of one access lies in one tensor.
            if addresses.size:
                assert any(low <= addresses.min() and addresses.max() <= high for low, high in spans), name
                accesses.append(name)
            return access(*arguments, **options)

        monkeypatch.setattr(interpreter_builder, name, guarded)

    monkeypatch.setattr(runtime, "launch", recording)
    guard("create_masked_load", 0, 1)
    guard("create_masked_store", 0, 2)
    guard("create_atomic_rmw", 1, 3)
    guard("create_atomic_cas", 0, None)
    yield
    assert accesses
