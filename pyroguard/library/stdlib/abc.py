"""This module models `abc`."""

from __future__ import annotations

from pyroguard.library.registry import library_class
from pyroguard.library.stdlib.common import function
from pyroguard.values.model import Descriptor

library_class("abc.ABC")
function("abc.abstractproperty", arity=1)(lambda ev, args: Descriptor("property", args.positional[0]))
