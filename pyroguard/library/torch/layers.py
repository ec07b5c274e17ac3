"""The layers of `torch.nn`. Each keeps its settings and weights as attributes, and reads them again on each call."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.terms import Term
from pyroguard.library.registry import VALUES, Model, library_class
from pyroguard.library.torch import modules
from pyroguard.library.torch.functional import affine, per_axis
from pyroguard.library.torch.modules import MODULE, UNLISTED, on_instance
from pyroguard.library.torch.operations import Call, Declined
from pyroguard.library.torch.parameters import new_parameter
from pyroguard.library.torch.sizes import as_tensor, shape_argument, size_term
from pyroguard.library.torch.upkeep import renew
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Builtin, Class, Data, Descriptor, Instance, Value
from pyroguard.values.protocol import Evaluator

Settings = Mapping[str, Value]
Build = Callable[[Evaluator, Instance, Settings], None]
Forward = Callable[[Evaluator, Instance, Arguments], Value | None]
_FUNCTIONAL = "torch.nn.functional."
_RUNNING_STATISTICS = "<running statistics>"
_WORDS: dict[str, Value] = {"True": data.TRUE, "False": data.FALSE, "None": data.NONE}


def _ignored(ev: Evaluator, args: Arguments) -> Value:
    return data.NONE


def _reset(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    renew(ev, module)
    return data.NONE


def _running_statistic(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown("each call in training mode changes it", kind="tensor")


_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")
_SHARED: dict[str, Model | Value] = {"reset_parameters": on_instance(_reset), "flatten_parameters": _ignored}


def _default(text: str) -> Value:
    if text in _WORDS or text.isalpha():
        return _WORDS.get(text) or data.literal(text)
    return data.literal(int(text) if text.lstrip("-").isdigit() else float(text))


def layer(name: str, signature: str, forward: Forward, build: Build | None = None) -> Class:
    """Register a layer. `signature` lists its settings, as `name` or `name=default`."""

    def init(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        modules.initialise(ev, module)
        settings: dict[str, Value] = {}
        for position, (key, _, default) in enumerate(word.partition("=") for word in signature.split()):
            given = args.get(position, key)
            if given is None and (args.is_open or not default):
                given = ev.unknown(f"the `{key}` of this `nn.{name}` isn't known")
            settings[key] = given or _default(default)
            if key != "bias":
                ev.set_attribute(module, key, settings[key])
        if build is not None:
            build(ev, module, settings)
        return data.NONE

    members = {"__init__": on_instance(init), "forward": on_instance(forward)}
    statistic = Descriptor("property", Builtin("running statistic", _running_statistic))
    statistics = dict.fromkeys(_STATISTICS if "momentum" in signature else (), statistic)
    return library_class(f"torch.nn.{name}", MODULE, {**members, **_SHARED, **statistics})


def size_of(ev: Evaluator, value: Value) -> Term:
    term = size_term(value)
    return ev.leaf("size", "int", reason="it isn't a number on every path") if term is None else term


def add_parameter(ev: Evaluator, module: Instance, name: str, shape: Shape | None, wanted: Value = data.TRUE) -> None:
    parameter = new_parameter(ev, f"{module.cls.name.rpartition('.')[2]}.{name}", shape)
    ev.set_attribute(module, name, ev.branch(ev.truth(wanted), lambda: parameter, lambda: data.NONE))


def _calls(function: str, *names: str, **renamed: str) -> Forward:
    """A layer that hands its input and some of its attributes to a function."""

    def forward(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        keywords = {key: ev.attribute(module, name) for key, name in {**{n: n for n in names}, **renamed}.items()}
        given = args.values() or (ev.unknown("the input isn't known"),)
        return ev.call(VALUES[function if "." in function else _FUNCTIONAL + function], arguments(*given, **keywords))

    return forward


def input_call(ev: Evaluator, name: str, args: Arguments) -> Call:
    first = args.get(0, "input") or ev.unknown("the input isn't known")
    return Call(ev, name, first, as_tensor(ev, first), args.without(1, "input"), "tensor")


def _build_linear(ev: Evaluator, module: Instance, settings: Settings) -> None:
    height, width = size_of(ev, settings["out_features"]), size_of(ev, settings["in_features"])
    add_parameter(ev, module, "weight", Shape((height, width)))
    add_parameter(ev, module, "bias", Shape((height,)), settings["bias"])


def _linear(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    weight, bias = as_tensor(ev, ev.attribute(module, "weight")), ev.attribute(module, "bias")
    if len(data.shape_of(weight).dims) < 2:
        weight = replace(
            weight, shape=Shape(tuple(size_of(ev, ev.attribute(module, f"{n}_features")) for n in ("out", "in")))
        )
    return ev.call(VALUES[f"{_FUNCTIONAL}linear"], arguments(input_call(ev, "linear", args).x, weight, bias))


def _build_embedding(ev: Evaluator, module: Instance, settings: Settings) -> None:
    add_parameter(
        ev, module, "weight", Shape(tuple(size_of(ev, settings[n]) for n in ("num_embeddings", "embedding_dim")))
    )


layer("Linear", "in_features out_features bias=True", _linear, _build_linear)
layer("Identity", "", lambda ev, module, args: args.get(0, "input"))
layer(
    "Embedding",
    "num_embeddings embedding_dim padding_idx=None max_norm=None",
    _calls("embedding", "weight", "padding_idx", "max_norm"),
    _build_embedding,
)


def _build_convolution(count: int, transposed: bool, ev: Evaluator, module: Instance, settings: Settings) -> None:
    sources, targets, groups = (size_of(ev, settings[name]) for name in ("in_channels", "out_channels", "groups"))
    first, second = (sources, targets) if transposed else (targets, sources)
    try:
        kernel = per_axis(input_call(ev, "conv", arguments(data.TRUE)), settings["kernel_size"], count)
    except Declined:
        kernel = [size_of(ev, data.NONE) for _ in range(count)]
    add_parameter(ev, module, "weight", Shape((first, algebra.floordiv(second, groups), *kernel)))
    add_parameter(ev, module, "bias", Shape((targets,)), settings["bias"])


def _transposed(count: int, ev: Evaluator, module: Instance, args: Arguments) -> Value | None:
    forward = _calls(f"conv_transpose{count}d", *_WINDOW, "output_padding")
    return forward(ev, module, args) if len(args.values()) == 1 else None


def _build_norm(size: str, flag: str, ev: Evaluator, module: Instance, settings: Settings) -> None:
    shape = shape_argument(ev, [settings[size]])
    add_parameter(ev, module, "weight", shape, settings[flag])
    has_bias = algebra.and_(ev.truth(settings[flag]), ev.truth(settings.get("bias", data.TRUE)))
    add_parameter(ev, module, "bias", shape, data.boolean(has_bias))
    ev.heap.set(module.address, _RUNNING_STATISTICS, data.unknown(ev.leaf("running statistics"), quiet=True))


def _norm(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    call = input_call(ev, "norm", args)
    state = ev.describe(ev.heap.get(module.address, _RUNNING_STATISTICS)), ev.describe(ev.attribute(module, "training"))
    weight, bias = (ev.attribute(module, name) for name in ("weight", "bias"))
    if isinstance(weight, Data) and isinstance(bias, Data) and not (data.is_none(weight) or data.is_none(bias)):
        return call.fresh(affine(call, weight, bias, *state), call.shape, "float")
    return call.fresh(call.applied(ev.describe(weight), ev.describe(bias), *state), call.shape, "float")


_WINDOW = ("weight", "bias", "stride", "padding", "dilation", "groups")
_CHANNELS = "in_channels out_channels kernel_size stride=1 padding=0"
_POOL = "kernel_size stride=None padding=0"
for _n in (1, 2, 3):
    layer(
        f"Conv{_n}d",
        f"{_CHANNELS} dilation=1 groups=1 bias=True",
        _calls(f"conv{_n}d", *_WINDOW),
        partial(_build_convolution, _n, False),
    )
    layer(
        f"ConvTranspose{_n}d",
        f"{_CHANNELS} output_padding=0 groups=1 bias=True dilation=1",
        partial(_transposed, _n),
        partial(_build_convolution, _n, True),
    )
    for _name, _affine in (("Batch", True), ("Instance", False)):
        _signature = f"num_features eps=1e-5 momentum=0.1 affine={_affine}"
        layer(f"{_name}Norm{_n}d", _signature, _norm, partial(_build_norm, "num_features", "affine"))
layer(
    "LayerNorm",
    "normalized_shape eps=1e-5 elementwise_affine=True bias=True",
    _norm,
    partial(_build_norm, "normalized_shape", "elementwise_affine"),
)
layer(
    "GroupNorm", "num_groups num_channels eps=1e-5 affine=True", _norm, partial(_build_norm, "num_channels", "affine")
)
layer(
    "PReLU",
    "num_parameters=1",
    _calls("prelu", "weight"),
    lambda ev, module, settings: add_parameter(ev, module, "weight", Shape((size_of(ev, settings["num_parameters"]),))),
)
for _name in ("", "1d", "2d", "3d"):
    layer(f"Dropout{_name}", "p=0.5 inplace=False", _calls("dropout", "p", "training", "inplace"))

# Layers without weights: the function that each calls, and the settings that it passes on under their own names.
_PLAIN = {
    "ReLU": "relu inplace=False",
    "ReLU6": "relu6 inplace=False",
    "LeakyReLU": "leaky_relu negative_slope=0.01 inplace=False",
    "ELU": "elu alpha=1 inplace=False",
    "CELU": "celu alpha=1 inplace=False",
    "SELU": "selu inplace=False",
    "SiLU": "silu inplace=False",
    "Mish": "mish inplace=False",
    "GELU": "gelu approximate=none",
    "Hardtanh": "hardtanh min_val=-1 max_val=1 inplace=False",
    "Hardsigmoid": "hardsigmoid inplace=False",
    "Hardswish": "hardswish inplace=False",
    "Threshold": "threshold threshold value inplace=False",
    "Sigmoid": "sigmoid",
    "LogSigmoid": "logsigmoid",
    "Tanh": "tanh",
    "Tanhshrink": "tanhshrink",
    "Softsign": "softsign",
    "Softplus": "softplus beta=1 threshold=20",
    "Softmax": "softmax dim=None",
    "Softmin": "softmin dim=None",
    "LogSoftmax": "log_softmax dim=None",
    "Softshrink": "softshrink lambd=0.5",
    "Hardshrink": "hardshrink lambd=0.5",
    "CosineSimilarity": "cosine_similarity dim=1 eps=1e-8",
    "GLU": "glu dim=-1",
    "Upsample": "interpolate size=None scale_factor=None mode=nearest align_corners=None",
    "PixelShuffle": "pixel_shuffle upscale_factor",
    "Flatten": "torch.flatten start_dim=1 end_dim=-1",
    **{f"MaxPool{n}d": f"max_pool{n}d {_POOL} dilation=1 return_indices=False ceil_mode=False" for n in (1, 2, 3)},
    **{f"AvgPool{n}d": f"avg_pool{n}d {_POOL} ceil_mode=False count_include_pad=True" for n in (1, 2, 3)},
    **{f"AdaptiveMaxPool{n}d": f"adaptive_max_pool{n}d output_size return_indices=False" for n in (1, 2, 3)},
    **{f"AdaptiveAvgPool{n}d": f"adaptive_avg_pool{n}d output_size" for n in (1, 2, 3)},
}
for _name, _row in _PLAIN.items():
    _function, _, _signature = _row.partition(" ")
    layer(_name, _signature, _calls(_function, *(word.partition("=")[0] for word in _signature.split())))


def _padded(count: int, mode: str, ev: Evaluator, module: Instance, args: Arguments) -> Value:
    widths = ev.attribute(module, "padding")
    if isinstance(widths, Data) and widths.kind == "int":
        widths = sequences.tuple_of(*[widths] * 2 * count)
    fill = {"value": ev.attribute(module, "value")} if mode == "constant" else {}
    first = input_call(ev, "pad", args).first
    return ev.call(VALUES[f"{_FUNCTIONAL}pad"], arguments(first, widths, data.literal(mode), **fill))


_PADDINGS = {
    "Zero": ("constant", "value=0"),
    "Constant": ("constant", "value"),
    "Reflection": ("reflect", ""),
    "Replication": ("replicate", ""),
    "Circular": ("circular", ""),
}
for _name, (_mode, _more) in _PADDINGS.items():
    for _n in (1, 2, 3):
        layer(f"{_name}Pad{_n}d", f"padding {_more}", partial(_padded, _n, _mode))
layer("Unflatten", "dim unflattened_size", _calls("torch.unflatten", "dim", sizes="unflattened_size"))
for _name in ("DataParallel", "parallel.DistributedDataParallel"):
    layer(_name, "module", lambda ev, module, args: ev.call(ev.attribute(module, "module"), args))


# Any other layer is a module with unknown parameters, whose result is unknown.


def init_other(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    modules.initialise(ev, module)
    ev.heap.set(module.address, UNLISTED, data.TRUE)
    # Modules and functions among its settings may be called by it.
    held = [value for value in args.values() if not isinstance(value, Data) or modules.may_be_module(value)]
    ev.heap.set(module.address, "_settings", sequences.tuple_of(*held))
    return data.NONE


def forward_other(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    # Methods that a subclass adds aren't called from here, but what the attributes hold may be.
    held = [value for value in ev.heap.fields(module.address).values() if not isinstance(value, Data)]
    inputs = [value for value in args.values() if not isinstance(value, Data)]
    return ev.unmodelled(module.cls.name, arguments(*held, *inputs), quiet=True, mutates=False)


def _unknown_attribute(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    name = data.text_of(args.get(0)) or ""
    if name.startswith("_"):
        ev.fail("AttributeError")
    return ev.unknown(f"`{name}` of `{module.cls.name}` is not modelled")


_OTHER = {
    "__init__": on_instance(init_other),
    "forward": on_instance(forward_other),
    "__getattr__": on_instance(_unknown_attribute),
}


def other_layer(name: str, **own: Model) -> Class:
    members = {key: Builtin(f"{name}.{key}", model, True, True) for key, model in (_OTHER | own).items()}
    return Class(name, (MODULE,), members)


_SUBCLASSED = "MSELoss CrossEntropyLoss BCELoss BCEWithLogitsLoss"
for _name in _SUBCLASSED.split():
    VALUES[f"torch.nn.{_name}"] = other_layer(f"torch.nn.{_name}")


def _init_lightning(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    modules.initialise(ev, module)
    for name in ("device", "dtype", "current_epoch", "global_step", "trainer", "logger", "hparams"):
        ev.heap.set(module.address, name, ev.unknown(f"`{name}` is set by the trainer"))
    return data.NONE


library_class(
    "pytorch_lightning.LightningModule",
    MODULE,
    {
        "__init__": on_instance(_init_lightning),
        **dict.fromkeys(("log", "log_dict", "save_hyperparameters", "freeze", "unfreeze", "print"), _ignored),
    },
)
