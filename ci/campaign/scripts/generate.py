"""Generate a script from a seed: one or two models, and a few fits of them over one param store.

Some guides get a planted fault. Most faults arise by themselves, from a stale parameter, a short batch, a handler or a
switch, so only the oracle knows whether a script is right. The generator avoids what would merely raise.
"""

import itertools
import random
from dataclasses import dataclass, field

from ci.campaign.scripts.script import FORMS, Script
from ci.campaign.tree import Node

PLAIN = 0.3  # the share of nodes that take their first spelling without a draw
FAULTY, NARROW = 0.05, 0.15  # shares of a hand-written guide's sites
FLAGS = {
    "attribute write": "settings.extra",
    "item write": 'CONFIG["extra"]',
    "array write": "switches[0]",
    "global write": "EXTRA",
}
SIZES = ("2", "3", 'CONFIG["size"]', "len(np.unique(labels))", "int(labels.max() + 1)")
SCALARS = {"real": 3, "positive": 4, "unit": 2, "bounded": 1, "decentred": 1, "transformed": 0.5, "scoped": 1}
VECTORS = {"slopes": 4, "vector": 2, "simplex": 1, "groups": 1.5, "series": 1}
OTHERS = {"layer": 1, "bayesian layer": 1, "category": 1, "enumerated": 1.5, "branch": 0.7}
NO_MEDIAN = ("lambda *", "Laplace")  # in an AutoGuide's spelling
SEQUENTIAL = {"bayesian layer", "branch"}  # These raise under vectorised particles.


@dataclass
class Problem:
    """A problem holds what the fits need to know about a model."""

    number: int
    site: str  # its first latent, which is a real or a positive scalar
    forms: dict = field(default_factory=dict)  # the form of each block, and its site
    scale: str = "1.0"  # its newest positive latent, on which later sites depend
    is_subsampled: bool = False

    def sites(self, *forms):
        return [self.forms[form] for form in forms if form in self.forms]


def generate(seed):
    return Generator(seed).script()


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.choice = self.random.choice
        self.fresh = itertools.count(1).__next__
        self.engine = self.choice(("svi", "trainer", "engine"))
        self.write = self.choice(list(FLAGS))
        self.flag = self.choice((None, None, "extra", FLAGS[self.write], FLAGS[self.write]))
        self.rows, self.width = self.choice((4, 6)), self.choice((2, 3))

    def chance(self, probability):
        return self.random.random() < probability

    def weighted(self, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def spelling(self, spellings):
        return spellings[0] if self.chance(PLAIN) else self.choice(spellings)

    def node(self, form, **fields):
        marks = FORMS[form]
        model = guide = self.spelling(marks["="])
        if marks[">"]:
            mark = "!" if self.chance(FAULTY) else "~" if self.chance(NARROW) else ">"
            guide = self.spelling(marks[mark] or marks[">"])
        return Node(form, self.fresh(), fields, model, guide)

    def script(self):
        definitions, problems = zip(*(self.sides(k) for k in range(1, self.choice((2, 2, 3)))), strict=True)
        body = [self.node("data", rows=self.rows, width=self.width)]
        for index in range(self.choice((1, 1, 2, 2, 3))):
            if index and self.chance(0.3):
                self.rows, self.width = self.choice((4, 6)), self.choice((2, 3))
                body.append(self.node("data", rows=self.rows, width=self.width))
            if self.chance(0.6 if index else 0.2):
                body += self.reached(self.node("clear"), 0.25)
            body += self.aside()
            body += self.fit(self.choice(problems))
        return Script((*definitions, self.node("main", body=tuple(body))))

    # Models and their hand-written guides

    def sides(self, k):
        # Two models share their sites' names, and so their guides' parameters.
        names = self.random.sample(("mu", "tau", "rate", "level", "gain"), 5)
        problem = Problem(k, names[-1])
        body = [self.block(self.choice(("real", "positive")), problem, names)]
        for _ in range(self.choice((0, 1, 1, 2))):
            weights = SCALARS | VECTORS | OTHERS
            form = self.weighted({form: weight for form, weight in weights.items() if form not in problem.forms})
            body.append(self.block(form, problem, names))
        if self.flag:
            extra = self.node(self.choice(("real", "unit")), v="bonus", scale=problem.scale)
            body.append(self.node("switched", flag=self.flag, body=(extra,)))
        local = self.weighted({None: 6, "local": 2, "code": 1, "mixture": 1})
        inner = (self.block(local, problem, ["kind"]),) if local else ()
        problem.is_subsampled = self.chance(0.2)
        body.append(self.node("subsampled rows" if problem.is_subsampled else "rows", body=inner, scale=problem.scale))
        return self.node("module sides" if self.chance(0.15) else "sides", k=k, body=tuple(body)), problem

    def block(self, form, problem, names):
        v = f"w_{form}" if form in VECTORS else names.pop()
        inner = {"body": (self.node("real", v=f"{v}_size", scale="1.0"),)} if form == "branch" else {}
        node = self.node(form, v=v, scale=problem.scale, size=self.choice(SIZES), **inner)
        problem.forms[form] = v
        if form == "positive":
            problem.scale = v
        return node

    # Fits

    def fit(self, problem):
        """Return the statements of one fit, and of the code that follows it."""
        site, enumerated = problem.site, problem.sites("enumerated", "mixture")
        sampled = problem.sites("category", "branch")
        guide = "own guide" if self.chance(0.85 if sampled else 0.4) else "autoguide"
        if guide == "autoguide" and not enumerated and self.chance(0.12):
            guide = "messenger"
        kinds = {"svi": 8, "elbo": 1, "importance": 0 if guide == "messenger" else 0.2 if enumerated else 1.2}
        kind = self.weighted(kinds)

        body = [self.node("model", k=problem.number)]
        if self.chance(0.15):
            body.append(self.node("model handler", site=site))
        if self.chance(0.03 if guide == "own guide" else 0.2):
            body.append(self.reparameteriser(problem))
        hidden = enumerated + sampled
        seen = f"poutine.block(model, hide={hidden})" if hidden and self.chance(0.9) else "model"
        subsample = ", subsample_size=2" * problem.is_subsampled
        body.append(self.node(guide, k=problem.number, seen=seen, site=site, subsample=subsample))
        if guide == "own guide" and self.chance(0.25):
            body.append(self.node(self.choice(("guide handler", "both handled")), site=site))
        if self.chance(0.12):
            body.append(self.node("prediction", arguments=self.arguments()))
        if kind != "importance":
            enumerates = guide != "messenger" and self.chance(0.9 if enumerated else 0.1)
            losses = {"loss": 4, "stepping loss": kind == "svi", "mean-field loss": not hidden}
            loss = "enumerating loss" if enumerates else self.weighted(losses)
            body.append(self.node(loss, options=self.options(problem)))
        body += [self.node(kind, engine=self.engine), self.training(kind, site)]
        if self.chance(0.12):
            cleared = [self.node("clear")] * self.chance(0.6)
            body = [self.node("sweep", body=(*cleared, *body))]
        return [self.node("fit", engine=self.engine, body=tuple(body)), *self.afterwards(kind, body)]

    def reparameteriser(self, problem):
        options = [("reparameterising strategy", "")]
        options += [("reparameteriser", site) for site in problem.sites("real", "groups")]
        options += [("vector reparameteriser", site) for site in problem.sites("slopes", "vector")]
        form, site = self.choice(options)
        return self.node(form, site=site)

    def options(self, problem):
        options = ["max_plate_nesting=1"] * self.chance(0.3)
        if self.chance(0.25) and SEQUENTIAL.isdisjoint(problem.forms):
            options = ["max_plate_nesting=2"] * len(options) + ["num_particles=2", "vectorize_particles=True"]
        elif self.chance(0.1):
            options.append("num_particles=2")
        return ", ".join(options)

    def arguments(self):
        switched = ("x, y, True", "x, y, extra=True") * (self.flag == "extra")
        return self.choice(("x, y", "x, y", "x, y", "x[:3], y[:3]", *switched))

    def call(self, kind, arguments):
        return self.node(f"{kind} call", engine=self.engine, arguments=arguments)

    def training(self, kind, site):
        if self.chance(0.2):
            loop = self.node("batches", batch=self.choice((2, 3, 4)), body=(self.call(kind, "xs, ys"),))
        else:
            loop = self.node("steps", body=(self.call(kind, "x, y"), *(self.aside() if self.chance(0.1) else ())))
        return self.node("around engine", site=site, body=(loop,)) if self.chance(0.12) else loop

    def afterwards(self, kind, fit):
        body = []
        if self.chance(0.25):
            has_median = any(
                node.form == "autoguide" and not any(part in node.model for part in NO_MEDIAN) for node in fit
            )
            form = self.choice(("prediction", "report", "summary" if has_median else "prediction"))
            body.append(self.node(form, arguments=self.arguments()))
        if self.chance(0.5 if self.flag == "extra" else 0.2):
            body += [*self.aside(), *self.reached(self.call(kind, self.arguments()), 0.6)]
        return body

    # Effects

    def aside(self):
        """Return a random write, which may or may not affect the model, or nothing."""
        if self.chance(0.4 if self.flag == FLAGS[self.write] else 0.05):
            return self.reached(self.node(self.write, on=self.chance(0.8)), 0.7)
        return self.reached(self.node("bookkeeping"), 0.7) if self.chance(0.12) else []

    def reached(self, node, indirectly):
        """Return the statement, wrapped at random in callbacks and costly helpers."""
        for probability in (indirectly, indirectly / 3):
            if not self.chance(probability):
                break
            work = "\n".join(["tabulate()"] * self.choice((4, 12, 12)))
            node = self.node(self.choice(("callback", "costly")), work=work, body=(node,))
        return [node]
