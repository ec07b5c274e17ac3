"""These modules of models are imported when the checked code first uses one of their names, which keeps start-up short.

A row gives a module, and the beginnings of the canonical names that it registers. No verdict may depend on what has
been loaded, so such a module registers no other name and no method of a built-in type. A test holds each row to that.
"""

from __future__ import annotations

from importlib import import_module

_STDLIB = "abc argparse bisect concurrent contextlib enum inspect itertools math re string types unittest warnings"
ROWS = {
    **{f"stdlib.{name}": name for name in _STDLIB.split()},
    "stdlib.decorators": "abc beartype deprecated enum functools jaxtyping numba overrides typeguard typing warnings",
    "stdlib.importlib": "hydra importlib pydoc",
    "stdlib.logging": "logging loguru",
    "stdlib.multiprocessing": "atexit multiprocessing torch.multiprocessing",
    "stdlib.operator": "operator",
    "stdlib.os": "os",
    "stdlib.pickle": "cloudpickle dill joblib json pickle",
    "stdlib.threading": "multiprocessing threading torch.multiprocessing",
    "stdlib.time": "time timeit",
    "stdlib.typing": "typing typing_extensions",
    "third_party.command_lines": "absl click fire hydra typer",
    "third_party.joblib": "joblib",
    "third_party.networks": "dgl einops timm torch_geometric torchvision transformers",
    "third_party.pytest": "pytest",
    "third_party.settings": "absl wandb",
    "third_party.tqdm": "fastprogress rich tqdm",
    "torch.compilers": "torch._dynamo torch.compile torch.jit",
    "torch.jit": "torch.jit",
    "torch.nn.attention": "torch.nn.Multihead torch.nn.NonDynamically torch.nn.Transformer",
    "torch.nn.parametrizations": "torch.nn.utils",
    "torch.nn.recurrent": "torch.nn.GRU torch.nn.LSTM torch.nn.RNN",
    "torch.nn.shape_only_layers": """pyro.nn torch.nn.AlphaDropout torch.nn.Bilinear torch.nn.EmbeddingBag
        torch.nn.LazyLinear torch.nn.RMSNorm torch.nn.RReLU""",
    "distributions.gpytorch": "gpytorch",
    "pyro.contrib.zuko": "pyro.contrib.zuko",
    "pyro.contrib.easyguide": "pyro.contrib.easyguide",
    "pyro.contrib.forecast": "_pyroguard.forecast",
    "pyro.contrib.gp_parameterized": "pyro.contrib.gp",
    "pyro.guides.autoguides": "pyro.infer.autoguide pyro.poutine.guide",
    "pyro.guides.guide_lists": "pyro.infer.autoguide",
    "pyro.guides.initialization": "pyro.infer.autoguide",
    "pyro.handlers.messengers": "pyro.poutine.Messenger pyro.poutine.messenger",
    "pyro.handlers.runtime": "_pyroguard.poutine pyro.poutine.runtime",
    "distributions.conditional": "pyro.distributions.Conditional pyro.distributions.Constant",
    "pyro.handlers.reparam": "pyro.infer.reparam pyro.poutine.reparam",
    "pyro.infer.predictive": """pyro.infer.MHResampler pyro.infer.Predictive pyro.infer.WeighedPredictive
        pyro.infer.inspect pyro.render_model""",
}


def _by_package() -> dict[str, list[tuple[str, str]]]:
    table: dict[str, list[tuple[str, str]]] = {}
    for module, prefixes in ROWS.items():
        for prefix in prefixes.split():
            table.setdefault(prefix.partition(".")[0], []).append((prefix, module))
    return table


_BY_PACKAGE = _by_package()


def modules_for(name: str) -> list[str]:
    return [module for prefix, module in _BY_PACKAGE.get(name.partition(".")[0], ()) if name.startswith(prefix)]


def load(modules: list[str]) -> None:
    for module in modules:
        import_module(f"pyroguard.library.{module}")
