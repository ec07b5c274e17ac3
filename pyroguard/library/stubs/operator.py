"""Each getter of `operator` is a `partial`, so that the effect system sees what it holds."""

from functools import partial


def itemgetter(item, /, *items):
    return partial(_get_items, (item, *items)) if items else partial(_get_item, item)


def attrgetter(attr, /, *attrs):
    return partial(_get_attributes, (attr, *attrs)) if attrs else partial(_get_attribute, attr)


def _get_item(key, obj):
    return obj[key]


def _get_items(keys, obj):
    return tuple([obj[key] for key in keys])


def _get_attribute(path, obj):
    for name in path.split("."):
        obj = getattr(obj, name)
    return obj


def _get_attributes(paths, obj):
    return tuple([_get_attribute(path, obj) for path in paths])
