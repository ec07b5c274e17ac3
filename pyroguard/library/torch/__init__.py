"""Models of torch, and of the part of numpy that mirrors it. Importing the package registers all of it."""

from pyroguard.library.torch import compilers, fallback, jit, training  # noqa: F401
from pyroguard.library.torch.data import loaders  # noqa: F401
from pyroguard.library.torch.nn import (  # noqa: F401
    attention,
    containers,
    functional,
    layer_table,
    module_methods,
    parametrizations,
    recurrent,
    shape_only_layers,
)
from pyroguard.library.torch.tensors import (  # noqa: F401
    casts,
    constructors,
    elementwise,
    indexing,
    joining,
    matrices,
    normalising,
    random,
    reductions,
    reshaping,
    shape_only,
    sizes,
    sorting,
)
