"""Code that isn't followed may write all that it can reach, and no engine call in it is lost in silence."""

import pytest

from tests.support import check, verdict, with_limits

STATE = """
import types, numpy as np
def tick(): return [n + 1 for n in range(20)]
NAMES, TABLE, ON, ARRAY = [], {"on": False, "inner": {"on": False}}, False, torch.zeros(())
class Settings:
    shared = False
    def __init__(self): self.on, self.names, self._hidden, self.__private = False, [], [], False
    def enable(self, *ignored): self.on = True
    def hide(self): self.__private = True
    def is_private(self): return self.__private
    def put(self, name): setattr(self, name, True)
    def merge(self, **given): self.__dict__.update(given)
    def store(self, name): vars(self)[name] = True
    def table(self): return self.__dict__
    def force(self, name): super().__setattr__(name, True)
    def run(self, name): getattr(self, name)()
    def grow(self, name): self.__dict__[name].append(1)
    @property
    def switch(self): return self.on
    @switch.setter
    def switch(self, value): self.on = value
S, NET, SPACE = Settings(), torch.nn.Linear(1, 1), types.SimpleNamespace(on=False)
class Note:
    def put(self, name): setattr(self, name, True)
NOTE = Note()
def turn_on(*ignored):
    global ON
    ON = True
def fill(items): items.append(1)
def table(): return TABLE
def switching():
    turn_on()
    yield 1
def make():
    on = False
    def read(): return on
    def write():
        nonlocal on
        on = True
    return read, write
read, write = make()
LAZY, ACTIONS = switching(), {"go": turn_on}
"""
PAIR = """
def model(extra=False):
    pyro.sample("z", dist.Normal(0.0, 1.0))
    if extra or {}:
        pyro.sample("e", dist.Normal(0.0, 1.0))
def guide(extra=False):
    pyro.sample("z", dist.Normal(0.0, 1.0))
trainer = SVI(model, guide, Adam({{}}), Trace_ELBO())
trainer.step()
"""
WRITES = [
    ("NAMES.append(1)", "NAMES"),
    ("alias = TABLE; alias['on'] = True", "TABLE['on']"),
    ("for part in [TABLE['inner']]: part['on'] = True", "TABLE['inner']['on']"),
    ("table().update(on=True)", "TABLE['on']"),
    ("add = NAMES.append; add(1)", "NAMES"),
    ("fill(S.names)", "S.names"),
    ("S.put('on')", "S.on"),
    ("S.merge(on=True)", "S.on"),
    ("S.store('on')", "S.on"),
    ("S.table()['on'] = True", "S.on"),
    ("S.force('on')", "S.on"),
    ("S.run('enable')", "S.on"),
    ("S.grow('names')", "S.names"),
    ("Settings.put(S, 'on')", "S.on"),
    ("S.__dict__['names'].append(1)", "S.names"),
    ("fill(S._hidden)", "S._hidden"),
    ("names = NAMES; names += [1]", "NAMES"),
    ("S.enable()", "S.on"),
    ("S.hide()", "S.is_private()"),
    ("S.switch = True", "S.on"),
    ("Settings.shared = True", "S.shared"),
    ("type(S).shared = True", "S.shared"),
    ("setattr(S, 'o' + 'n', True)", "S.on"),
    ("getattr(S, 'en' + 'able')()", "S.on"),
    ("setattr(S, 'on', True)", "S.on"),
    ("getattr(S, 'enable')()", "S.on"),
    ("getattr(S, 'names', None).append(1)", "S.names"),
    ("S.__dict__['on'] = True", "S.on"),
    ("SPACE.on = True", "SPACE.on"),
    ("ACTIONS['go']()", "ON"),
    ("(lambda: turn_on())()", "ON"),
    ("list(LAZY)", "ON"),
    ("write()", "read()"),
    ("NET.eval()", "not NET.training"),
    ("ARRAY.add_(1)", "ARRAY > 0"),
    ("torch.add(ARRAY, 1, out=ARRAY)", "ARRAY > 0"),
]


def costly(statement, read):
    return f"{STATE}def setup():\n    {'tick(); ' * 8}\n    {statement}\nsetup()\n{PAIR.format(read)}"


@pytest.mark.parametrize(("write", "read"), WRITES)
def test_a_skipped_call_may_write_all_that_it_reaches(monkeypatch, write, read):
    with_limits(monkeypatch, needed_steps=1, refuellings=0)
    assert (verdict(costly("pass", read)), verdict(costly(write, read))) == ("verified", "unknown")


@pytest.mark.parametrize(("write", "read"), WRITES)
def test_it_is_followed_where_a_pair_needs_it(monkeypatch, write, read):
    with_limits(monkeypatch)
    assert verdict(costly(write, read)) == "mismatch"


@pytest.mark.parametrize(
    "statement",
    ["NET.eval()", "ARRAY.float(), NET(ARRAY)", "ARRAY.type(torch.float32), NET(ARRAY)", "ARRAY.device.type, NET"],
)
def test_a_mode_or_a_dtype_leaves_a_module_as_it_was(monkeypatch, statement):
    with_limits(monkeypatch, refuellings=0)
    assert verdict(costly(statement, "NET(torch.ones(1)).dim() > 1")) == "verified"


def test_a_hook_beside_a_cast_still_changes_a_module(monkeypatch):
    with_limits(monkeypatch, refuellings=0)
    statement = "NET.type(torch.float32).register_forward_hook(lambda *_: torch.ones(1, 1))"
    assert verdict(costly(statement, "NET(torch.ones(1)).dim() > 1")) == "unknown"


def test_a_helper_that_writes_only_to_its_own_objects_changes_nothing(monkeypatch):
    with_limits(monkeypatch, refuellings=0)
    assert verdict(costly("own = []; own.append(TABLE['on']); print(S.on, own)", "TABLE['on'] or S.on")) == "verified"


@pytest.mark.parametrize("use", ["NOTE.put('on'); print(SPACE)", "print(SPACE.__dict__['on'], SPACE.__dict__.items())"])
def test_reflection_changes_no_other_object(monkeypatch, use):
    with_limits(monkeypatch, needed_steps=1, refuellings=0)
    assert verdict(costly(use, "SPACE.on")) == "verified"


STORED = """
def model(): pyro.sample("z", dist.Gamma(1.0, 1.0))
def guide(): pyro.sample("z", dist.Delta(pyro.param("p", torch.tensor(1.0), constraint=constraints.positive)))
SVI(model, guide, Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    ("use", "expected"),
    [
        ("pyro.param('p')", "verified"),
        ("pyro.get_param_store()['p'], pyro.get_param_store().items()", "verified"),
        ("pyro.param('p'), pyro.param('p', torch.tensor(-1.0))", "unknown"),
        ("pyro.get_param_store()['p'] = torch.tensor(-1.0)", "unknown"),
        ("pyro.get_param_store().items(), pyro.get_param_store().load('old')", "unknown"),
    ],
)
def test_looking_a_parameter_up_leaves_the_store_alone(monkeypatch, use, expected):
    with_limits(monkeypatch, needed_steps=1, refuellings=0)
    assert verdict(f"{STATE}def report():\n    {'tick(); ' * 8}\n    {use}\nreport()\n{STORED}") == expected


EARLY_EXIT = """
def finish():
    global ON
    ON = True
for step in range(int(input())):
    trainer.step()
    if torch.rand(()) < 0.5:
        finish()
        %s
"""


def test_no_turn_sees_what_is_written_on_the_way_out_of_a_loop():
    assert verdict(STATE + PAIR.format("ON") + EARLY_EXIT % "break") == "verified"
    assert verdict(STATE + PAIR.format("ON") + EARLY_EXIT % "continue") != "verified"
    assert verdict(STATE + PAIR.format("ON") + EARLY_EXIT % "break" + "trainer.step()") != "verified"


def test_the_result_of_a_skipped_call_may_be_any_object_that_it_reaches(monkeypatch):
    with_limits(monkeypatch, refuellings=0)
    for use in ("setup().on = True", "setup().enable()"):
        assert verdict(costly("return S", "S.on").replace("\nsetup()\n", f"\n{use}\n")) == "unknown"


def test_a_size_from_a_skipped_call_is_not_assumed_to_fit(monkeypatch):
    source = f"""{STATE}def size():\n    {"tick(); " * 8}\n    return 2
n = size()
def model(): pyro.sample("z", dist.Normal(torch.zeros(n), 1.0).to_event(1))
def guide(): pyro.sample("z", dist.Normal(torch.zeros(3), 1.0).to_event(1))
"""
    with_limits(monkeypatch)
    assert verdict(source) == "mismatch"
    with_limits(monkeypatch, refuellings=0)
    assert verdict(source) == "unknown"


SIZED = """
import pickle
from pyro.nn import DenseNN
ROWS, NET = torch.load("rows.pt"), DenseNN(2, [4], [3, 3])
CONFIG = types.SimpleNamespace(scale=1.0, size=3)
if input(): vars(CONFIG).update(pickle.load(open("config.pkl", "rb")))
def setup():
    %s
    NAMES.append((NET, CONFIG))
    return {"on": True, "size": 2}
RESULT = setup()
%s
def model(): pyro.sample("z", dist.Normal(torch.zeros(3), 1.0).to_event(1))
def guide(): pyro.sample("z", dist.Normal(LOC, 1.0).to_event(1))
"""


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ('LOC = torch.zeros(len(ROWS) if RESULT["on"] else 3)', "verified"),
        ('LOC = torch.zeros(2 if RESULT["on"] else 3)', "unknown"),
        ('LOC = torch.zeros(len(ROWS) if RESULT["on"] else 2)', "unknown"),
        ("LOC = NET(torch.zeros(2))[0]", "verified"),
        ("LOC = CONFIG.scale * torch.zeros(1)", "verified"),
        ("vars(CONFIG).update(RESULT); LOC = torch.zeros(CONFIG.size)", "unknown"),
    ],
)
def test_a_size_is_assumed_to_fit_only_where_following_the_call_would_show_no_more(monkeypatch, code, expected):
    with_limits(monkeypatch, refuellings=0)
    assert verdict(STATE + SIZED % ("tick(); " * 8, code)) == expected


FINETUNE = f"{STATE}{PAIR.format(False)}def finetune():\n    {'tick(); ' * 8}\n    trainer.step(True)\nfinetune()\n"


def test_a_costly_call_that_reaches_an_engine_is_followed(monkeypatch):
    with_limits(monkeypatch)
    assert verdict(FINETUNE) == "mismatch"


def test_where_it_is_given_up_a_note_says_so_and_the_pair_is_not_proved(monkeypatch):
    with_limits(monkeypatch, needed_steps=1)
    report = check(FINETUNE)
    assert [pair.verdict for pair in report.pairs] == ["unknown"]
    assert "`finetune` takes too many steps" in report.findings[0].message


def test_a_costly_call_that_may_rebind_any_global_is_followed_or_reported(monkeypatch):
    source = costly("globals()['ON'] = True", "ON")
    with_limits(monkeypatch)
    assert verdict(source) == "mismatch"
    with_limits(monkeypatch, needed_steps=1)
    assert "`setup` takes too many steps" in check(source).findings[0].message


def test_two_hundred_helpers_before_a_pair_change_nothing(monkeypatch):
    with_limits(monkeypatch, needed_steps=3_000, statement_steps=3_000)
    helpers = "".join(f"def plot{n}(): tick()\n" for n in range(200))
    main = "def main():\n" + "".join(f"    plot{n}()\n" for n in range(200)) + "    trainer.step(True)\nmain()\n"
    assert verdict(STATE + PAIR.format(False) + helpers + main) == "mismatch"


@pytest.mark.parametrize(
    ("use", "read"),
    [
        ("np.apply_along_axis(S.enable, 0, np.ones(2))", "S.on"),
        ("import functools; np.vectorize(functools.partial(turn_on, 1))(np.ones(2))", "ON"),
        ("np.fromiter(switching(), float)", "ON"),
        ("import unseen; unseen.run(hooks={'end': [turn_on]})", "ON"),
        ("class Hook:\n    def fire(self): turn_on()\nimport unseen; unseen.run(Hook())", "ON"),
        ("import unseen; unseen.fill(S)", "S._hidden"),
        ("import unseen; keeper = unseen.Keeper(TABLE); TABLE['on'] = False; keeper.flip()", "TABLE['on']"),
        ("import unseen; unseen.keep(S); S.on = False; unseen.flip()", "S.on"),
        ("import threading; t = threading.Thread(target=turn_on); ON = False; t.start()", "ON"),
        ("import threading\nclass T(threading.Thread):\n    def run(self): turn_on()\nT().start()", "ON"),
        ("read.__closure__[0].cell_contents = True", "read()"),
        ("for one in sorted([S, Settings()], key=id): one.enable()", "S.on"),
        ("import random; random.choice([turn_on, tick])()", "ON"),
        ("import asyncio\nasync def a(): turn_on()\nasync def b(): await a()\nasyncio.run(b())", "ON"),
        ("read.__globals__['ON'] = True", "ON"),
    ],
)
def test_a_library_may_call_and_change_what_it_is_handed(use, read):
    assert verdict(f"{STATE}{use}\n{PAIR.format(read)}") != "verified"
    assert verdict(f"{STATE}{use}\n{PAIR.format('NAMES')}") == "verified"


@pytest.mark.parametrize(
    "call",
    [
        "import multiprocessing as mp\nwith mp.Pool(2) as pool: pool.map(fit, [False, {}])",
        "import multiprocessing as mp\nmp.get_context('fork').Pool().starmap(fit, [(False,), ({},)])",
        "from concurrent.futures import ThreadPoolExecutor\nThreadPoolExecutor().submit(fit, extra={})",
        "from joblib import Parallel, delayed\nParallel(2)(delayed(fit)(one) for one in (False, {}))",
        "import threading\nthreading.Thread(target=fit, args=({},)).start()",
        "import timeit\ntimeit.timeit(lambda: fit({}), number=2)",
    ],
)
def test_an_engine_call_that_a_library_makes_is_checked(call):
    source = f"{PAIR.format(False)}def fit(extra): trainer.step(extra)\n"
    assert [verdict(source + call.format(extra)) for extra in (False, True)] == ["verified", "mismatch"]


@pytest.mark.parametrize(
    "call", ["unseen.run(trainer.step)", "unseen.run(trainer)", "unseen.run([lambda x: trainer.step(x)])"]
)
def test_an_engine_that_unseen_code_is_handed_may_get_any_arguments(call):
    assert verdict(f"{PAIR.format(False)}import unseen; {call}") == "unknown"


@pytest.mark.parametrize(
    ("rows", "expected"),
    [("csv.reader(open('f'))", "unknown"), ("open('f')", "unknown"), ("list(csv.reader(open('f')))", "verified")],
)
def test_the_guide_may_use_up_an_iterator(rows, expected):
    side = "def {}(rows):\n    for i, _ in enumerate(rows): pyro.sample(f'z_{{i}}', dist.Normal(0.0, 1.0))\n"
    source = f"import csv\n{side.format('model')}{side.format('guide')}Importance(model, guide).run({rows})"
    assert verdict(source) == expected


def test_reflection_under_a_literal_name_reaches_only_that_attribute(monkeypatch):
    with_limits(monkeypatch, refuellings=0)
    assert verdict(costly("setattr(S, 'shared', getattr(S, 'names'))", "S.on")) == "verified"


@pytest.mark.parametrize(("member", "expected"), [("harmless", "verified"), ("enable", "unknown")])
def test_an_import_in_a_skipped_call_reaches_only_the_member_that_it_names(monkeypatch, member, expected):
    with_limits(monkeypatch, refuellings=0)
    flags = "ON = False\ndef harmless(x): return x\ndef enable(x):\n    global ON\n    ON = True\n"
    source = costly(f"from flags import {member}; {member}(getattr(tick, '__na' + 'me__'))", "flags.ON")
    assert verdict(f"import flags\n{source}", {"flags.py": flags}) == expected


def test_an_uncalled_engine_is_reported_where_unseen_code_may_have_replaced_a_side():
    source = """import unseen
def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
def first(): pyro.sample("z", dist.Normal(0.0, 1.0))
def fit():
    guides = [first]
    {}
    SVI(model, guides[0], Adam({{}}), Trace_ELBO()).step()
"""
    assert verdict(source.format("pass")) == "verified"
    assert "unknown" in [pair.verdict for pair in check(source.format("unseen.edit(guides)")).pairs]


@pytest.mark.parametrize(("extra", "expected"), [(False, "verified"), (True, "mismatch")])
def test_pytest_s_marks_and_managers_hide_nothing(extra, expected):
    source = f"""import pytest
def model():
    pyro.sample("z", dist.Normal(pyro.param("loc", torch.tensor(0.0)), 1.0))
    if {extra}: pyro.sample("e", dist.Normal(0.0, 1.0))
def guide(): pyro.sample("z", dist.Normal(pyro.param("loc", torch.tensor(0.0)), 1.0))
@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, pytest.param(2, marks=pytest.mark.xfail(reason="slow"))])
def test_fit(steps):
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="shape"):
        SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
"""
    assert verdict(source) == expected


@pytest.mark.parametrize(("attribute", "expected"), [("other", "verified"), ("on", "unknown")])
def test_a_skipped_call_s_summary_covers_a_module_that_it_had_yet_to_import(monkeypatch, attribute, expected):
    with_limits(monkeypatch, needed_steps=1, refuellings=0)
    helper = f"def adjust(settings): settings.{attribute} = True\n"
    report = check(costly("import helper; helper.adjust(S)", "S.on"), {"helper.py": helper})
    assert ([pair.verdict for pair in report.pairs], report.findings) == ([expected], ())


def test_a_listed_library_assigns_no_attribute_of_an_object_in_a_list():
    assert verdict(f"{STATE}import random; random.shuffle([S, S])\n{PAIR.format('S.on')}") == "verified"
    assert verdict(f"{STATE}import unseen; unseen.shuffle([S, S])\n{PAIR.format('S.on')}") == "unknown"


def test_functions_that_run_engines_are_no_pair_whatever_their_names():
    fit = """def fit_{}():
    pyro.sample("seed", dist.Normal(0.0, 1.0))
    SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
"""
    assert verdict(PAIR.format(False) + fit.format("model") + fit.format("guide")) == "verified"


@pytest.mark.parametrize(("then", "expected"), [("pass", "verified"), ("again and setup(S, False)", "unknown")])
def test_a_skipped_call_assigns_on_its_first_parameter_alone(monkeypatch, then, expected):
    with_limits(monkeypatch, needed_steps=1, refuellings=0)
    setup = (
        f"def setup(own, again):\n    {'tick(); ' * 8}\n    own.on = not S.on\n    {then}\nsetup(Settings(), True)\n"
    )
    assert verdict(STATE + setup + PAIR.format("S.on")) == expected


@pytest.mark.parametrize(
    ("more", "expected"),
    [("self.guide is None", "verified"), ("self.names.append(name)", "unknown"), ("pyro.param(name, g)", "unknown")],
)
def test_a_hook_that_logs_under_unknown_keys_leaves_the_store_alone(more, expected):
    source = f"""
        import collections
        class Fit:
            def model(self):
                pyro.sample("s", dist.HalfNormal(1.0))
                if self.names: pyro.sample("b", dist.Bernoulli(0.5))
            def train(self):
                self.names, self.norms = [], collections.defaultdict(list)
                self.guide = pyro.infer.autoguide.AutoDelta(self.model)
                self.svi = SVI(self.model, self.guide, Adam({{}}), Trace_ELBO())
                self.svi.step()
                for name, value in pyro.get_param_store().named_parameters():
                    value.register_hook(lambda g, name=name: (self.norms[name].append(g.norm().item()), {more}))
                self.svi.step()
        Fit().train()
    """
    assert verdict(source) == expected
