"""Code that is far from a pair, or on another path, costs it no verdict."""

import pytest

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Function
from pyroguard.compare.supports.skipped_calls import skipped_call_matters
from pyroguard.frontend.effects import summary
from tests.support import evaluate, rules, verdict


def test_elements_that_unseen_code_may_add_on_another_path_are_absent():
    source = """
    import plugins, sys
    names = {"a": 0}
    def model():
        for name in names: pyro.sample(name, dist.Normal(0.0, 1.0))
    def guide(): pyro.sample("a", dist.Normal(0.0, 1.0))
    if sys.argv[1:]: plugins.extend(names)
    if TEST: SVI(model, guide, Adam(dict()), Trace_ELBO()).step()
    """
    assert verdict(source.replace("TEST", "not sys.argv[1:]")) == "verified"
    assert verdict(source.replace("TEST", "True")) == "unknown"


def test_a_list_is_not_changed_by_a_dicts_method_on_another_path():
    source = """
    import sys
    groups = {"g": "a"} if sys.argv[1:] else ["a"]
    def model():
        for name in groups.values() if len(sys.argv) > 5 else ["a"]: pass
        pyro.sample(f"z{len(groups)}", dist.Normal(0.0, 1.0))
    def guide(): pyro.sample("z1", dist.Normal(0.0, 1.0))
    SVI(model, guide, Adam({}), Trace_ELBO()).step()
    """
    assert verdict(source) == "verified"


def test_an_import_cycle_that_starts_at_the_checked_file_is_finished():
    sides = """
        import pyro, pyro.distributions as dist
        from main import scale
        def p(): pyro.sample("z", dist.Normal(0.0, scale()))
        def q(): pyro.sample("z", dist.Normal(0.0, 1.0))
    """
    source = """
    import sides
    def scale(): return 1.0
    def fit(): SVI(sides.p, sides.q, Adam({}), Trace_ELBO()).step()
    """
    assert verdict(source, {"sides.py": sides}) == "verified"


@pytest.mark.parametrize(("prefix", "reaches_fit"), [("start_", False), ("fi", True), ("", True)])
def test_a_computed_name_reaches_only_the_attributes_that_begin_as_it_does(prefix, reaches_fit):
    source = f"""
    class Owner:
        def fit(self): SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
    def read(holder, n): return getattr(holder[0], f"{prefix}{{n}}")
    owners = [Owner()]
    """
    run = evaluate(source)
    assert summary.of_call(run.ev, run.value("read"), run.value("owners")).may_run_engine == reaches_fit


@pytest.mark.parametrize(("start", "warns"), [("torch.stack([onset * 2, onset])[0]", False), ("1.0", True)])
def test_a_piece_that_starts_where_the_last_one_ends_is_no_jump(start, warns):
    source = f"""
    def model(y):
        onset = pyro.sample("onset", dist.Normal(0.0, 1.0))
        time = pyro.sample("time", dist.Normal(0.0, 1.0))
        early = time < onset
        pyro.sample("y", dist.Normal(early * time * 2 + ~early * ({start} + onset - time), 1.0), obs=y)
    SVI(model, pyro.infer.autoguide.AutoNormal(model), Adam({{}}), Trace_ELBO()).step(torch.tensor(1.0))
    """
    assert ("biased-gradient" in rules(source)) == warns


@pytest.mark.parametrize(("guides", "matters"), [("second, skipped", False), ("second, other", True)])
def test_a_skipped_call_matters_only_where_two_sizes_differ_in_it(guides, matters):
    run = evaluate("def costly(): pass")
    first, second = (run.ev.leaf("batch", "any") for _ in range(2))
    with run.ev.within(skipped=run.value("costly").place):
        skipped, other = (run.ev.leaf("result", "any") for _ in range(2))
    operands = {"second": second, "skipped": skipped, "other": other}
    broadcast = Function("broadcast_shapes")
    guide = algebra.apply(broadcast, *(operands[name] for name in guides.split(", ")))
    assert skipped_call_matters(algebra.apply(broadcast, skipped, first), guide) == matters
