"""Sites that the code shows but the evaluator loses are hidden by no annotation, and their pair is still reported."""

import pytest

from tests.support import check, verdict

Z = 'pyro.sample("z", dist.Normal(0.0, 1.0))'
MARK = "  # pyroguard: no-sites"
PARTS = """
import mystery
class Part:
    def __call__(self): {body}
    def run(self): {body}
def make():
    def part(): {body}
    return part
def model(n):
    parts = sorted([{made} for _ in range(n)], key=id){on_list}
    for part in parts:
        {call}{on_call}
    pyro.sample("w", dist.Normal(0.0, 1.0))
def guide(n):
    pyro.sample("w", dist.Normal(0.0, 1.0))
"""


@pytest.mark.parametrize(("made", "call"), [("Part()", "part()"), ("Part()", "part.run()"), ("make()", "part()")])
@pytest.mark.parametrize(("body", "expected"), [(Z, "unknown"), ("mystery.f()", "verified")])
def test_no_sites_covers_objects_from_a_loop_only_if_they_show_no_site(made, call, body, expected):
    assert verdict(PARTS.format(made=made, call=call, body=body, on_list="", on_call=MARK)) == expected


@pytest.mark.parametrize("on_list", ["", MARK])
def test_no_sites_is_not_advised_for_objects_that_show_a_site(on_list):
    (pair,) = check(PARTS.format(made="Part()", call="part()", body=Z, on_list=on_list, on_call="")).pairs
    assert pair.verdict == "unknown"
    assert not any("no-sites" in (finding.help or "") for finding in pair.findings)


def test_no_sites_does_not_cover_a_cached_function_that_draws():
    source = f"import functools\n@functools.cache\ndef draw(): {Z}\ndef model():\n    draw(){MARK}\ndef guide(): {Z}"
    (pair,) = check(source).pairs
    assert pair.verdict == "unknown"


def test_a_pair_whose_sites_are_all_under_an_unknown_plate_is_reported():
    body = f"(options):\n    with pyro.plate(**options): {Z}\n"
    assert verdict(f"def model{body}def guide{body}") == "unknown"


def test_functions_that_only_call_unseen_code_are_no_pair():
    assert not check("import mystery\ndef model(): mystery.f()\ndef guide(): mystery.g()").pairs
