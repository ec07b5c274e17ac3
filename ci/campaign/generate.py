"""Generate a pair from a seed: draw a program, respell one side, and plant a fault if the seed is odd."""

import itertools
import random
from dataclasses import dataclass, replace

from ci.campaign.tables import FORMS
from ci.campaign.tree import Node, Pair, nodes, replaced

LONG = 50  # more turns than the checker unrolls
DISGUISED = 0.4  # the share of nodes that get another spelling
THRESHOLDS = (0.25, 0.5, 0.75, 1, 0, -0.5, 2)
DRAWS = ("real", "real", "positive", "unit", "bounded", "coin", "category", "vector", "handled")
EXITS = ("break", "continue", "return")


@dataclass(frozen=True)
class Scope:
    numbers: tuple = ()  # the variables that can be read, oldest first
    wholes: tuple = ()  # those of them that are whole numbers
    indices: tuple = ()  # what a site's name must hold to be unique
    depth: int = 0
    exits: tuple = ("return",)
    is_pure: bool = False  # `a` and `n` are out of scope.

    def knowing(self, name, whole=False):
        return replace(self, numbers=(*self.numbers, name), wholes=self.wholes + (name,) * whole)


def generate(seed):
    return Generator(seed).pair(planted=seed % 2 == 1)


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.choice = self.random.choice
        self.fresh = itertools.count(1).__next__
        self.inference = self.choice(("svi", "importance"))
        self.side = self.choice(("model", "guide"))

    def chance(self, probability):
        return self.random.random() < probability

    def pair(self, planted):
        first, scope = self.draw(Scope())
        body = (first, *self.block(scope, self.choice((1, 1, 2)))[0])
        if planted:
            # A program has more expressions than statements, and would get most of its faults there.
            candidates = list(nodes(body))
            weights = [1 + 3 * ("\n" in "".join(FORMS[node.form]["="])) for node in candidates]
            (node,) = self.random.choices(candidates, weights)
            marks = "!?" if self.side == "guide" else "!"
            fault = self.choice(self.spellings(node.form, node.fields, marks))
            body = replaced(body, node, replace(node, **{self.side: fault}))
        return Pair(body, self.inference, planted)

    def spellings(self, form, fields, marks):
        """List the form's spellings. A body that leaves its loop or its function can't move into another one."""
        found = [spelling for mark in marks for spelling in FORMS[form][mark]]
        exits = {node.form for node in nodes(tuple(fields.values()))}.intersection(EXITS)
        barred = ("def ", "for _ in") if exits else ()
        return [spelling for spelling in found if not any(word in spelling for word in barred)]

    def node(self, form, **fields):
        sides = dict.fromkeys(("model", "guide"), FORMS[form]["="][0])
        if self.chance(DISGUISED):
            narrows = self.side == "guide" and self.inference == "svi"
            sides[self.side] = self.choice(self.spellings(form, fields, "=~" if narrows else "="))
        return Node(form, self.fresh(), fields, **sides)

    # Expressions

    def variable(self, names):
        return names[-1] if self.chance(0.7) else self.choice(names)

    def number(self, scope):
        x = self.variable(scope.numbers) if scope.numbers else "0.5"
        if self.chance(0.7) or not scope.numbers:
            return x
        form = self.choice(("add", "double", "magnitude", "larger", "either", "routed", "routed"))
        test = {"test": self.comparison(scope)} if form == "either" else {}
        return self.node(form, x=x, y=self.other(scope, x), **test)

    def other(self, scope, x):
        return self.choice([*(name for name in scope.numbers if name != x), "0.25", "1.5"])

    def comparison(self, scope):
        x = self.variable(scope.numbers)
        if x in scope.indices and self.chance(0.4):
            return self.node("every", k=x, c=self.choice((2, 3, 20)))
        if x in scope.wholes and self.chance(0.6):
            return self.node("equal", k=x, c=self.choice((0, 1, 1, 2)))
        return self.node("below", x=x, c=self.choice(THRESHOLDS))

    def test(self, scope):
        if self.chance(0.15):
            return self.node(self.choice(("both", "some")), p=self.comparison(scope), q=self.comparison(scope))
        if self.chance(0.3):
            return self.node("below", x=self.number(scope), c=self.choice(THRESHOLDS))
        return self.comparison(scope)

    def name(self, scope):
        holes = dict(zip("ij", scope.indices, strict=False))
        return self.node(f"name{len(holes)}", stem=f"s{self.fresh()}", **holes)

    # Statements. Each method gives its nodes and the scope after them.

    def draw(self, scope, form=None):
        form, v = form or self.choice(DRAWS), f"v{self.fresh()}"
        node = self.node(form, v=v, name=self.name(scope), x=self.number(scope) if form == "bounded" else "0.5")
        return node, scope.knowing(v, whole=form in ("coin", "category", "count"))

    def block(self, scope, length=1):
        body = ()
        for _ in range(length):
            kinds = {self.site: 2 + 6 * scope.depth**2, self.value: 2}
            if scope.depth < 2:
                kinds |= {self.branch: 3, self.wrapped: 1}
                if not scope.is_pure:
                    kinds |= {self.loop: 3, self.search: 0.7, self.until: 0.7, self.collection: 1.3}
            if scope.exits:
                kinds[self.leave] = 2 if "break" in scope.exits else 0.5
            if scope.depth == 0:
                kinds |= {self.tree: 0.7, self.clock: 0.4}
            (kind,) = self.random.choices(list(kinds), list(kinds.values()))
            more, scope = kind(scope)
            body += more
        return body, scope

    def inner(self, scope, **changes):
        return self.block(replace(scope, depth=scope.depth + 1, **changes))[0]

    def site(self, scope):
        if self.chance(0.12):
            form = self.choice(("plate", "observation"))
            return (self.node(form, name=self.name(scope), x=self.number(scope)),), scope
        if self.chance(0.05) and not scope.is_pure:
            return (self.node("numbered", v="_"),), scope
        node, scope = self.draw(scope)
        return (node,), scope

    def use(self, scope):
        """Return a site whose presence or support depends on the newest variable."""
        if self.chance(0.4):
            return self.draw(scope, "bounded")[0]
        return self.node("branch", test=self.test(scope), then=(self.draw(scope)[0],), otherwise=())

    def value(self, scope):
        form, v = self.choice(("aliased", "aliased", "chosen", "in_place", "parameter")), f"v{self.fresh()}"
        x = self.variable(scope.numbers)
        test = {"test": self.comparison(scope)} if form == "chosen" else {}
        node = self.node(form, v=v, x=x, y=self.other(scope, x), **test)
        return (node, self.use(scope.knowing(v))), scope.knowing(v)

    def clock(self, scope):
        v = f"v{self.fresh()}"
        return (self.node("clock", v=v), self.use(scope.knowing(v, whole=True))), scope

    def branch(self, scope):
        then, otherwise = self.inner(scope), self.inner(scope) if self.chance(0.4) else ()
        if scope.wholes and self.chance(0.4):
            return (self.node("cases", k=self.variable(scope.wholes), then=then, otherwise=self.inner(scope)),), scope
        return (self.node("branch", test=self.test(scope), then=then, otherwise=otherwise),), scope

    def wrapped(self, scope):
        return (self.node("block", body=self.inner(scope)),), scope

    def leave(self, scope):
        node = self.node(self.choice(scope.exits[:2]), test=self.test(scope))
        return (node, self.draw(scope)[0]), scope

    def turns(self, scope, exits=()):
        """Return the nodes before a loop, its count, its index, and the scope of its body."""
        before, count = (), self.choice((2, 3, "len(data)", LONG, LONG, None, None)[: 2 if scope.indices else None])
        if count is None:
            node, counted = self.draw(scope, "count")
            before, count = (node,), counted.numbers[-1]
        i = f"i{self.fresh()}"
        inside = replace(scope.knowing(i, whole=True), indices=(*scope.indices, i), depth=scope.depth + 1, exits=exits)
        return before, count, i, inside

    def loop(self, scope):
        before, count, i, inside = self.turns(scope, ("break", "continue"))
        if self.chance(0.6):
            return (*before, self.node("loop", i=i, count=count, body=self.block(inside)[0])), scope
        drawn, inside = self.draw(inside)
        update = self.node(self.choice(("accumulate", "decay", "remember")), x=self.number(inside))
        if self.chance(0.5):
            return (
                *before,
                self.node("loop", i=i, count=count, body=(drawn, self.use(inside.knowing("a")), update)),
            ), scope
        return (*before, self.node("loop", i=i, count=count, body=(drawn, update)), self.use(scope.knowing("a"))), scope

    def search(self, scope):
        before, count, i, inside = self.turns(scope)
        drawn, inside = self.draw(inside)
        otherwise = (self.draw(scope)[0],)
        node = self.node("search", i=i, count=count, body=(drawn,), test=self.test(inside), otherwise=otherwise)
        return (*before, node), scope

    def until(self, scope):
        _, _, i, inside = self.turns(scope)
        return (self.node("until", i=i, name=self.name(inside), body=self.block(inside)[0]),), scope

    def collection(self, scope):
        before, count, i, inside = self.turns(scope)
        drawn, inside = self.draw(inside)
        v = f"v{self.fresh()}"
        fields = {"v": v, "i": i, "count": count, "body": (drawn,), "x": self.number(inside)}
        if self.chance(0.6):
            node = self.node("gathered", at=self.choice((-1, -1, 0) if before else (-1, 1, -2)), **fields)
        else:
            node = self.node("latest", test=self.test(inside), **fields)
        return (*before, node, self.use(scope.knowing(v))), scope

    def tree(self, scope):
        i = f"path{self.fresh()}"
        inside = replace(scope, indices=(i,), exits=(), is_pure=True)
        return (self.node("tree", i=i, name=self.name(inside), body=self.inner(inside)),), scope
