"""Small programs, and the warnings that they get."""

import textwrap

import pytest

from pyroguard.checks import CHECKS
from tests.support import check

IMPORTS = """\
from torch import nn
from pyro.infer import MCMC, NUTS, config_enumerate
from pyro.infer.autoguide import *
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroParam, PyroSample
"""
FIT = "SVI(model, guide, Adam({}), Trace_ELBO()).step()"


def program(model, guide=None, *, before="", fit=FIT):
    """A script with these two bodies; the guide is an `AutoNormal` unless it is given."""

    def function(name, body):
        return f"def {name}():\n{textwrap.indent(textwrap.dedent(body), '    ')}\n"

    second = "guide = AutoNormal(model)\n" if guide is None else function("guide", guide)
    return f"{textwrap.dedent(before)}\n{function('model', model)}{second}{textwrap.dedent(fit)}\n"


def report(source, files=None):
    return check(IMPORTS + textwrap.dedent(source), files)


def warnings(source, files=None):
    return [finding for _, finding in report(source, files).each_finding() if finding.rule in CHECKS]


def table(rule, faulty, legal):
    """Two tests. Each faulty program gets the rule once, with these words in its message; a legal one gets nothing."""

    @pytest.mark.parametrize("name", faulty)
    def test_faulty(name):
        source, words = faulty[name]
        (finding,) = warnings(source)
        assert (finding.rule, finding.severity) == (rule, "warning")
        assert words in finding.message

    @pytest.mark.parametrize("name", legal)
    def test_legal(name):
        assert [finding.message for finding in warnings(legal[name])] == []

    return test_faulty, test_legal
