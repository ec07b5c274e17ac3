"""These functions of `itertools` need no native model."""


def pairwise(iterable, /):
    items = list(iterable)
    for at in range(len(items) - 1):
        yield items[at], items[at + 1]


def starmap(function, iterable, /):
    for row in iterable:
        yield function(*row)
