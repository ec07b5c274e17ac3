"""This module reads the forms that programs are made of from the `*.txt` files of a folder.

`[name]` opens a form. Each spelling starts with a mark, and its further lines are indented by two spaces:

    =  keeps the form's meaning; the first is the plain one
    >  the guide's way to keep it, in a form where that isn't the model's
    ~  a narrower guide, which is right under SVI
    !  a fault
    ?  a fault that only a guide can have

`$field` stands for a part, `$u` for a number that no other node has, and a line after `^` goes to the module's top.
"""

from collections import defaultdict
from pathlib import Path


def read_forms(folder):
    forms = {}
    for path in sorted(folder.glob("*.txt")):
        for line in path.read_text(encoding="utf-8").splitlines():
            if line.startswith("["):
                form = forms[line.strip("[]")] = defaultdict(list)
            elif line.startswith(("=", ">", "~", "!", "?")):
                spellings = form[line[0]]
                spellings.append(line[2:])
            elif line.startswith("  "):
                spellings[-1] += "\n" + line[2:]
    return forms


def plain_spellings(form):
    """Return the model's and the guide's plain spellings of a form."""
    return form["="][0], (form[">"] or form["="])[0]


FORMS = read_forms(Path(__file__).with_name("forms"))
