"""A library's function that isn't modelled may have any effect, unless these tables list it as harmless."""

from __future__ import annotations

import collections

from pyroguard.values.protocol import Effect


def _prefixes(listing: str, package: str = "") -> tuple[str, ...]:
    return tuple(package + name for name in listing.split())


def _is_under(name: str, prefixes: tuple[str, ...]) -> bool:
    """A row that ends in `_` stands for all the names that begin so."""
    return any(name == row or name.startswith(row if row.endswith("_") else f"{row}.") for row in prefixes)


# These leave their arguments as they are. An `out=` argument is written all the same.
_KEEP_ARGUMENTS = _prefixes("""
    IPython PIL altair arviz base64 bokeh builtins corner csv datetime decimal einops fnmatch fractions glob gzip
    hashlib inspect json logging loguru math matplotlib mpl_toolkits natsort numpy opt_einsum os pandas pathlib patsy
    pickle platform plotly plotnine pprint pylab re rich scipy seaborn shutil sklearn statistics string tabulate
    tempfile termcolor textwrap time torchvision tqdm urllib uuid wandb warnings yaml
    copy dill.dump joblib.dump itertools jax pyro pytest.approx pytest.mark pytest.param torch typing
""")
# The members of those that write to their first argument.
WRITE_FIRST_ARGUMENT = _prefixes(
    "add.at copyto fill_diagonal place put put_along_axis putmask random.shuffle subtract.at", "numpy."
)
_WRITE_ARGUMENTS = (
    *WRITE_FIRST_ARGUMENT,
    *_prefixes("dict list next set", "builtins."),
    *_prefixes("numpy.ndarray torch._foreach_ torch.distributed torch.nn.utils torch.Tensor"),
)
_CONSTRUCTORS = _prefixes("dict list set", "builtins.")

# These never call what they are handed.
_KEEP_FROM_CALLING = _prefixes("""
    builtins.callable builtins.dir builtins.help builtins.id builtins.isinstance builtins.issubclass builtins.type
    cloudpickle.dumps dill.dumps inspect logging loguru pickle.dumps pytest.param sys.getsizeof torch.save typing
    wandb.watch warnings
""")

# What these give can be iterated over again and again.
_GIVE_COLLECTIONS = _prefixes("""
    PIL anndata arviz astropy builtins collections configparser copy cv2 einops glob.glob h5py jax json matplotlib
    networkx numpy omegaconf os.listdir os.path pandas patsy pickle polars pylab pyro random re.findall re.split
    scanpy scipy seaborn skimage sklearn statistics statsmodels string toml tomllib torch torch_geometric torchvision
    xarray yaml
""")
_GIVE_ITERATORS = (
    *_prefixes("enumerate filter iter map open reversed zip", "builtins."),
    *_prefixes("numpy.ndenumerate numpy.ndindex numpy.nditer yaml.load_all yaml.safe_load_all"),
)

_REFLECTION = {
    **dict.fromkeys(_prefixes("builtins.getattr inspect.getmembers operator"), Effect.READS_ANY_ATTRIBUTE),
    **dict.fromkeys(
        _prefixes("delattr eval exec globals locals setattr vars", "builtins."),
        Effect.READS_ANY_ATTRIBUTE | Effect.WRITES_ANY_ATTRIBUTE | Effect.MUTATES,
    ),
}

# The parts of Pyro that leave the parameter store alone, and those that use it but run no engine.
_STATELESS = _prefixes(
    """__version__ deterministic distributions enable_validation factor markov ops optim plate plate_stack poutine
    sample set_rng_seed settings subsample util validation_enabled condition do contrib.examples contrib.autoname
    infer.config_enumerate infer.autoguide.init_to_ nn.PyroSample""",
    "pyro.",
)
_RUN_NO_ENGINE = _prefixes(
    """clear_param_store get_param_store module nn param params random_module render_model contrib.gp.kernels
    contrib.gp.likelihoods contrib.gp.models contrib.gp.Parameterized contrib.gp.util.conditional
    contrib.easyguide infer.autoguide infer.reparam infer.Predictive infer.EmpiricalMarginal infer.infer_discrete""",
    "pyro.",
)

# These calls only look parameters up. `Accesses.calls` explains the notation.
_STORE_READERS = "[] .get_all_param_names .get_state .items .keys .match .named_parameters .save .values"
_READ_STORE = ("pyro.param.(x)", *_prefixes(_STORE_READERS, "pyro.get_param_store.()"))
# The parts of other packages that run an engine of their own.
_RUN_ENGINES = _prefixes(
    "model.base.PyroSviTrainMixin.train train.LowLevelPyroTrainingPlan train.PyroTrainingPlan", "scvi."
)
_WRITE_STORE = (*_RUN_ENGINES, *_prefixes("model.base module.base.PyroBaseModuleClass", "scvi."))

# The methods of Python's containers and of NumPy's arrays that don't change them.
_READERS = """copy count difference elements fromkeys get index intersection isdisjoint issubset issuperset items keys
    maxlen most_common symmetric_difference total union values"""
_CONTAINERS = (list, dict, set, collections.deque, collections.OrderedDict, collections.Counter)
_MUTATORS = frozenset(
    {name for kind in _CONTAINERS for name in vars(kind) if not name.startswith("_")} - {*_READERS.split()}
) | {*_prefixes("__delitem__ __iadd__ __setitem__ byteswap fill itemset partition put resize setfield shuffle")}
# The methods of the library's classes that don't change their object, as far as a pair could tell.
_KEEP_RECEIVER = frozenset(
    _prefixes("""__call__ __getitem__ __iter__ __len__ buffers children cpu cuda forward items keys modules
    named_buffers named_children named_modules named_parameters parameters state_dict to training values zero_grad
    bfloat16 double float half type""")
)
# The base classes whose methods call only special methods of a subclass.
_CALL_NO_HOOKS = _prefixes("""
    abc argparse.Namespace builtins collections enum _pyroguard.Incomplete sklearn.base.BaseEstimator
    torch.utils.data types typing
""")
# A test's checks don't run the other tests of its class.
_TEST_CHECKS = _prefixes("assert fail skipTest subTest", "unittest.TestCase.")


def calls_hooks(base: str) -> bool:
    """Tell whether the methods of a base class, or the one that is named after it, may call those of a subclass."""
    return not (_is_under(base, _CALL_NO_HOOKS) or base.startswith(_TEST_CHECKS))


def is_mutator(method: str) -> bool:
    """Tell whether a method of this name may change a container, a tensor or an array."""
    return method in _MUTATORS or (method.endswith("_") and not method.endswith("__"))


def keeps_receiver(method: str) -> bool:
    return method in _KEEP_RECEIVER


def sets_only_flags(method: str) -> bool:
    return method in ("eval", "train")


def keeps_arguments(name: str) -> bool:
    """Tell whether the function of this dotted name is known not to change its arguments."""
    if name in _CONSTRUCTORS:
        return True
    is_in_place = name.startswith("torch.") and is_mutator(name.rpartition(".")[2]) and name.endswith("_")
    return _is_under(name, _KEEP_ARGUMENTS) and not (is_in_place or _is_under(name, _WRITE_ARGUMENTS))


def effect(name: str) -> Effect:
    """Return the effects of a call of the canonical name. A package has those of all its members."""
    found = Effect.NONE if keeps_arguments(name) else Effect.MUTATES
    if not _is_under(name, _KEEP_FROM_CALLING):
        found |= Effect.CALLS_BACK
    package = name.partition(".")[0]
    is_collection = _is_under(name, _GIVE_COLLECTIONS) and name not in _GIVE_ITERATORS
    if package not in ("", name) and not is_collection:
        found |= Effect.GIVES_ITERATOR
    if name in _READ_STORE:
        found |= Effect.READS_STORE
    elif package in ("pyro", "pyroapi", "pyroguard") and not _is_under(name, _STATELESS):
        found |= Effect.WRITES_STORE | (Effect.NONE if _is_under(name, _RUN_NO_ENGINE) else Effect.RUNS_ENGINE)
    if _is_under(name, _WRITE_STORE):
        found |= Effect.WRITES_STORE | (Effect.RUNS_ENGINE if _is_under(name, _RUN_ENGINES) else Effect.NONE)
    return found | _REFLECTION.get(name, Effect.NONE) | _REFLECTION.get(package, Effect.NONE)
