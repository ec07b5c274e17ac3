import pyro
import pytest
import torch
from pyro.poutine.runtime import _DIM_ALLOCATOR, _PYRO_STACK

from pyroguard.runtime import ProtocolError, receive


@pytest.fixture(autouse=True)
def pyro_is_left_as_found():
    """Every test here, failing runs included, also checks that no global state leaks."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    yield
    assert not _PYRO_STACK
    assert not _DIM_ALLOCATOR._stack
    assert torch.is_grad_enabled()
    with pytest.raises(ProtocolError, match="no model to ask"):
        receive("anything")
    pyro.clear_param_store()
