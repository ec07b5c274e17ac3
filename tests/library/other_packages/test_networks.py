"""Networks of listed libraries, built from inputs that no visible call gives."""

import pytest

from tests.support import verdict

PROGRAM = """
import dgl, einops.layers.torch, timm, torch_geometric.nn as graphs, torchvision, transformers
def noisy(x): return pyro.sample("noise", dist.Normal(x, 1.0))
class Autoencoder(torch.nn.Module):
    def __init__(self, size, option):
        super().__init__()
        self.encode = {network}
    def model(self, x): pyro.sample("z", dist.Normal(0.0, 1.0))
    def guide(self, x): pyro.sample("z", dist.Normal(self.encode(x).sum(), 1.0))
"""


@pytest.mark.parametrize(
    ("network", "expected"),
    [
        ("graphs.GCNConv(size, size, bias=option)", "verified"),
        ("dgl.nn.GATConv(size, size, option)", "verified"),
        ("torchvision.models.resnet18(pretrained=option)", "verified"),
        ("torchvision.ops.MLP(size, [*option, 1])", "verified"),
        ("timm.create_model(option, num_classes=size)", "verified"),
        ("transformers.AutoModel.from_pretrained(option)", "verified"),
        ("einops.layers.torch.Rearrange('(a b) -> a b', a=size)", "verified"),
        ("graphs.GINConv(option)", "unknown"),
        ("graphs.SAGEConv(size, size, option)", "unknown"),
        ("graphs.GCN(size, size, 2, act=option)", "unknown"),
        ("graphs.GCN(size, size, 2, act=noisy)", "unknown"),
        ("torchvision.models.resnet18(norm_layer=option)", "unknown"),
        ("einops.layers.torch.Reduce('a -> ()', option)", "unknown"),
    ],
)
def test_a_network_may_call_all_that_it_is_handed_but_its_settings(network, expected):
    assert verdict(PROGRAM.format(network=network)) == expected


@pytest.mark.parametrize(("batch", "expected"), [("batch", "verified"), ("None", "mismatch")])
def test_a_flow_that_allows_no_context_does_not_make_the_data_optional(batch, expected):
    source = f"""
    import zuko
    from pyro.contrib.zuko import ZukoToPyro
    flow = zuko.flows.NSF(2, 3)
    def model(x):
        z = pyro.sample("z", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("x", dist.Normal(z.sum(), 1.0).expand([3]).to_event(1), obs=x)
    def guide(x): pyro.sample("z", ZukoToPyro(pyro.module("flow", flow)(x)))
    for batch in torch.load("rows.pt"): SVI(model, guide, Adam({{}}), Trace_ELBO()).step({batch})
    """
    assert verdict(source) == expected
