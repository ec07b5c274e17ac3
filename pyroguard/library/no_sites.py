"""These tables list the libraries that draw no sites of their own."""

import sys

from pyroguard.values.model import External

# A stub's class has this base where the real one has more members, which draw no sites and call no hooks.
INCOMPLETE = External("_pyroguard.Incomplete")

# These run code that they find by name, so a call may do anything.
_RUN_OTHER_CODE = frozenset(
    {"bdb", "cProfile", "code", "doctest", "imp", "pdb", "pkgutil", "profile", "runpy", "trace"}
)

_THIRD_PARTY = """
    IPython PIL absl altair anndata arviz astropy attr attrs beartype bokeh click colorama corner cv2 dask dill
    einops fire geopandas graphviz h5py hydra imageio ipywidgets jaxtyping joblib librosa loguru matplotlib
    mpl_toolkits natsort networkx numba numpy omegaconf openpyxl opt_einsum packaging pandas patsy plotly plotnine
    polars psutil pyarrow pylab requests rich scanpy scipy seaborn six skimage sklearn statsmodels sympy tables
    tabulate tensorboard tensorboardX termcolor toml torch torchaudio torchmetrics torchvision tqdm typeguard typer
    typing_extensions umap visdom wandb wget xarray yaml zarr
    Bio comet_ml dateutil entmax gensim igraph kornia lightgbm linear_operator mlflow more_itertools mudata nltk
    prettytable pytz rdkit shapely sortedcontainers spacy timm toolz torch_geometric torch_scatter torch_sparse
    torchdiffeq torchinfo torchsde torchsummary torchtext transformers xgboost
    addict adjustText autograd cupy cvxpy easydict emcee faiss folium ftfy gym gymnasium harmonypy hdbscan hmmlearn
    imblearn ipympl keras leidenalg lifelines loompy lxml medmnist missingno ml_collections munch nibabel openTSNE ot
    diffrax equinox flax funsor jax marimo optax
    pgmpy progressbar pydot pynndescent pyproj pysam pywt rasterio scanorama sentencepiece smart_open streamlit
    tensorflow torch_cluster torch_optimizer tslearn ujson xlrd yacs yfinance zuko
    cuml decoupler dendropy dgl ete3 geomloss geotorch gseapy huggingface_hub kneed logomaker monai muon nflows
    normflows platformdirs pooch pyBigWig pybedtools pyfaidx pykeops pyranges rapids_singlecell ruptures safetensors
    scvelo sentence_transformers spatialdata squidpy tensorly wordcloud
"""

NO_SITES_PACKAGES = (frozenset(sys.stdlib_module_names) - _RUN_OTHER_CODE) | frozenset(_THIRD_PARTY.split())

# The parts of libraries that elsewhere use Pyro, or run code that they find by name.
NO_SITES_PARTS = (
    *(f"scvi.{part}" for part in ("REGISTRY_KEYS", "data", "distributions", "nn", "settings", "utils")),
    *(f"scvi.{part}" for part in ("dataloaders", "model._utils", "model.base._utils")),
    *(f"pytorch_lightning.{part}" for part in ("callbacks", "loggers", "plugins", "profiler", "seed_everything")),
    *(f"pytorch_lightning.{part}" for part in ("accelerators", "strategies")),
    *(f"pytorch_lightning.utilities.{part}" for part in ("distributed", "model_summary", "rank_zero", "seed")),
    *(INCOMPLETE.name, "scvi.train.SaveBestState", "scvi.train.SaveCheckpoint", "scvi.train.LoudEarlyStopping"),
    *(f"gpytorch.{part}" for part in ("constraints", "lazy", "mlls", "priors", "settings", "utils")),
    *(f"chirho.{part}" for part in ("dynamical.internals._utils", "indexed.ops", "observational.handlers.soft_")),
    *(f"pytest.{part}" for part in ("approx", "deprecated_call", "fail", "mark", "param", "skip", "warns", "xfail")),
    "pyro.contrib.tracking",
)
