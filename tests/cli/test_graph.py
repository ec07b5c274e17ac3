import re

HEAD = """\
import pyro, pyro.distributions as dist, torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.optim import Adam
"""
SCHOOLS = """
def model(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfNormal(pyro.param("spread", torch.tensor(1.0)).exp()))
    with pyro.plate("schools", 8, dim=-1):
        theta = pyro.sample("theta", dist.Normal(mu.round(), tau.item()))
        with pyro.plate("tests", 3, dim=-2):
            pyro.sample("y", dist.Normal(theta, 1.0), obs=y)

MCMC(NUTS(model), num_samples=10).run(torch.zeros(3, 8))
"""


def drawn(folder, source, *options):
    return folder.save({"m.py": HEAD + source}).main("types", "--graph", "m.py", *options)[1]


def test_a_model_with_no_guide_is_drawn_with_its_plates_parameters_and_findings(folder):
    assert drawn(folder, SCHOOLS).splitlines() == [
        "flowchart TB",
        '  subgraph g1["model"]',
        '    n1_1["spread"]',
        '    n1_2(["mu #126; Normal"])',
        '    n1_3(["tau #126; HalfNormal<br/>gradient-cut"])',
        '    subgraph g1_1["schools (8)"]',
        '      n1_4(["theta #126; Normal"])',
        '      subgraph g1_1_1["tests (3)"]',
        '        n1_5(["y #126; Normal"])',
        "      end",
        "    end",
        "  end",
        "  n1_1 --> n1_3",
        '  n1_2 -.->|"jump"| n1_4',
        '  n1_3 -.->|"cut"| n1_4',
        "  n1_4 --> n1_5",
        "  style n1_3 stroke:#cc0000,stroke-width:3px",
        "  style n1_5 fill:#dddddd,color:#000",
    ]


def test_dot_has_the_same_edges(folder):
    output = drawn(folder, SCHOOLS, "--output-format", "dot")
    assert re.findall(r"n1_(\d) -> n1_(\d)", output) == [("1", "3"), ("2", "4"), ("3", "4"), ("4", "5")]
    assert output.count("{") == output.count("}") == 4
    assert 'n1_3 -> n1_4 [label="cut", style=dashed];' in output


def test_both_arms_of_a_branch_and_a_pairs_errors_are_drawn(folder):
    source = """
net = torch.nn.Linear(1, 1)
def model():
    pyro.module("net", net)
    if pyro.sample("coin", dist.Bernoulli(0.5)):
        pyro.sample("left", dist.Normal(net(torch.ones(1))[0], 1.0))
    else:
        pyro.sample("right", dist.Gamma(1.0, 1.0))
def guide():
    if pyro.sample("coin", dist.Bernoulli(0.5)):
        pyro.sample("left", dist.Normal(0.0, 1.0))
SVI(model, guide, Adam({}), Trace_ELBO()).step()
"""
    output = drawn(folder, source)
    assert "right #126; Gamma<br/>missing-in-guide" in output
    assert '[/"net"/]' in output
    assert (output.count('-.->|"jump"|'), output.count(" --> ")) == (2, 1)


def test_a_chain_in_a_long_loop_reads_itself_and_unseen_code_is_noted(folder):
    source = """
import elsewhere
def model(steps):
    x = pyro.sample("start", dist.Normal(0.0, 1.0))
    for t in range(steps):
        x = pyro.sample(f"x_{t}", dist.Normal(x, 1.0))
    elsewhere.more(x)
"""
    output = drawn(folder, source)
    assert re.findall(r"n1_(\d) --> n1_(\d)", output) == [("1", "2"), ("2", "2")]
    assert "not shown" in output


def test_the_users_text_cannot_leave_its_label(folder):
    source = r"""
def model():
    with pyro.plate('"]; end <b>', 2):
        pyro.sample('μ"]\\\n<script>&lt;`', dist.Normal(0.0, 1.0))
"""
    for line in drawn(folder, source).splitlines():
        assert line.isascii()
        assert line.count('"') in (0, 2)
        assert not set(line) & set("<>`\\&")
    output = drawn(folder, source, "--output-format", "dot")
    outside = re.sub(r'"(\\.|[^"\\\n])*"', "", output)
    assert not set(outside) & set('"<>`\\&')
    assert "&#956;" in output
    assert "&amp;lt;" in output


def test_options_that_do_not_go_together_are_refused(folder):
    assert "needs --graph" in folder.refusal("types", "--output-format", "dot")
    assert "Mermaid or DOT" in folder.refusal("types", "--graph", "--calculus")
