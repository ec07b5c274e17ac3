"""Joins share their arms, so a value with few nodes can have very many paths."""

import pytest

from tests.support import evaluate, verdict


@pytest.mark.parametrize("use", ['setdefault("lr", 1)', 'get("lr", 1)', 'pop("lr", 1)', "update(lr=1)"])
def test_a_dict_with_many_conditional_computed_keys_is_followed(use):
    source = f"""
        def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
        def guide(): pyro.sample("z", dist.Normal(0.0, 1.0))
        def train(names, wanted):
            options = {{}}
            for k in range(32):
                if wanted[k]:
                    options[names[k]] = [k]
            options.{use}
            SVI(model, guide, Adam(options), Trace_ELBO()).step()
    """
    assert verdict(source) == "verified"


def test_joins_do_not_double_a_sequence_of_unknown_parts():
    grow = "rows = (*torch.load('a'), *rows) if input() else (*torch.load('b'), *rows)\n"
    assert 10 <= len(evaluate("rows = ()\n" + grow * 10).value("rows").parts) < 20
