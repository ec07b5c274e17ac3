"""Small programs, and the warnings that they get."""

import re
import textwrap
from warnings import catch_warnings, simplefilter

import pytest

from pyroguard.checks import CHECKS
from tests.support import PRELUDE, check

IMPORTS = """\
from torch import nn
from pyro.infer import MCMC, NUTS, config_enumerate
from pyro.infer.autoguide import *
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroParam, PyroSample
"""
FIT = "SVI(model, guide, Adam({}), Trace_ELBO()).step()"


def program(model, guide=None, *, before="", fit=FIT):
    """A script with these two bodies; a guide that `fit` needs and that isn't given is an `AutoNormal`."""

    def function(name, body):
        return f"def {name}():\n{textwrap.indent(textwrap.dedent(body), '    ')}\n"

    second = "guide = AutoNormal(model)\n" * ("guide" in fit) if guide is None else function("guide", guide)
    return f"{textwrap.dedent(before)}\n{function('model', model)}{second}{textwrap.dedent(fit)}\n"


def report(source, files=None):
    return check(IMPORTS + textwrap.dedent(source), files)


def warnings(source, files=None):
    return [finding for _, finding in report(source, files).each_finding() if finding.rule in CHECKS]


def assert_pyro_does_as_said(source, message):
    pyro = pytest.importorskip("pyro")
    program = (
        PRELUDE + IMPORTS + re.sub(r"range\((2, )?\d\d+\)", lambda m: f"range({m[1] or ''}4)", textwrap.dedent(source))
    )
    with pyro.get_param_store().scope(), catch_warnings(record=True) as caught:
        simplefilter("always", UserWarning)
        try:
            exec(program, {})
        except (ValueError, TypeError, RuntimeError, AttributeError, KeyError, NameError) as error:
            # A parameter of the wrong shape is kept in silence, and may break something later.
            assert "Pyro raises" in message or "another shape" in message
            assert all(name == type(error).__name__ for name in re.findall(r"raises `(\w+)`", message))
        else:
            assert "Pyro raises" not in message
            assert bool(caught) or "Pyro warns" not in message


def table(rule, faulty, legal):
    """Two tests. Each faulty program gets the rule once, and Pyro does as it says; a legal one gets nothing."""

    @pytest.mark.parametrize("name", faulty)
    def test_faulty(name):
        source, words = faulty[name]
        (finding,) = warnings(source)
        assert (finding.rule, finding.severity) == (rule, "warning")
        assert words in finding.message
        if "input()" not in source and re.search(r"\.(step|run)\(", source):
            assert_pyro_does_as_said(source, finding.message)

    @pytest.mark.parametrize("name", legal)
    def test_legal(name):
        assert [finding.message for finding in warnings(legal[name])] == []

    return test_faulty, test_legal
