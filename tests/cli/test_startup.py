import sys

from tests.programs import run

PROGRAM = """
import dataclasses, pickle

@dataclasses.dataclass(frozen=True, slots=True, order=True)
class Point:
    "Documented, so that its signature is not asked for."
    x: int
    y: tuple = dataclasses.field(default_factory=tuple, compare=False)

class Child(Point):
    def __eq__(self, other):
        return super().__eq__(other)

print(Child(1) == Child(1, (2,)), Point(1), Point(1) < Point(2), len({Point(1), Point(1, (2,))}))
print(pickle.loads(pickle.dumps(dataclasses.replace(Point(1), x=3))), type(vars(Point)["__init__"]))
for fault in ("Point()", "Point(1).x = 2", "del Point(1).x"):
    try:
        exec(fault)
    except Exception as error:
        print(repr(error))
"""


def test_dataclasses_behave_the_same_when_compiled_late():
    usual = run(sys.executable, "-c", PROGRAM)
    fast = run(sys.executable, "-c", f"from pyroguard.cli import startup; startup.fast_startup()\n{PROGRAM}")
    assert usual.stdout.startswith("True Point(x=1, y=()) True 1\n")
    assert (fast.stdout, fast.stderr) == (usual.stdout, "")
