import re

from pyroguard.calculus import algebra as a
from pyroguard.calculus.commands import Loop, Program
from pyroguard.findings import Finding, Span
from pyroguard.guidetypes import diagram
from pyroguard.guidetypes.infer import infer
from tests.calculus.build import draw, ex_1_guide, ex_1_model, indexed, normal, pcfg, term, value, variable


def chart(program, findings=()):
    return diagram.draw([diagram.Panel("pair", [("model", infer(program, "model"))], findings)])


def edges(text):
    labels = dict(re.findall(r'(n\d+)[^"\s]+"([^"]*)"', text))
    return {(labels[a], label, labels[b]) for a, label, b in re.findall(r"(n\d+) -->(?:\|(\w+)\|)? (n\d+)", text)}


def test_arms_part_and_join():
    assert edges(chart(ex_1_model())) == {
        ("start", "", "x ∈ ℝ₊"),
        ("x ∈ ℝ₊", "", "if x #60; 2"),
        ("if x #60; 2", "yes", "done"),
        ("if x #60; 2", "no", "y ∈ ℝ(0,1)"),
        ("y ∈ ℝ(0,1)", "", "done"),
    }


def test_a_loop_has_an_edge_back_and_both_exits():
    i = variable("i")
    name = indexed("z", i)
    head, stop = "for i #60; 3", "until z{i} #60; 0"
    found = edges(chart(Program(Loop(i, draw(name, normal()), term(3), stop=a.lt(value(name), term(0))))))
    assert {(head, "no", "done"), (stop, "yes", "done"), (stop, "no", head)} < found


def test_a_procedure_is_drawn_once():
    assert chart(pcfg()).count('(["gen(k, path)"])') == 1


def test_only_the_faulty_site_is_marked_and_on_both_sides():
    span = Span("m.py", 1, 1, 1, 2)
    findings = Finding("branch-mismatch", "error", "", span, "y"), Finding("unverified", "note", "", span, "x")
    sides = [("model", infer(ex_1_model(), "model")), ("guide", infer(ex_1_guide(10), "guide"))]
    marked = re.findall(r'"(.*)"\]:::fault', diagram.draw([diagram.Panel("pair", sides, findings)]))
    assert marked == ["y ∈ ℝ(0,1)<br>branch-mismatch"] * 2


def test_a_name_stays_text():
    name = 'a"] --> b<i>`c`&amp;#35;%%\n$$;'
    [label] = re.findall(r'\["(a.*) ∈ ℝ"\]', chart(Program(draw(name, normal()))))
    assert not set(label) & set('"<>`&%$')
    assert re.sub(r"#(\d+);", lambda code: chr(int(code[1])), label) == name.replace("\n", "\\n")
