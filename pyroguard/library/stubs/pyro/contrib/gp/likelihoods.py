"""Each likelihood of a Gaussian process has the one site `y`."""

from _pyroguard.gp import observe, read
from pyro.contrib.gp import Parameterized


class Likelihood(Parameterized):
    pass


class _Observing(Likelihood):
    def __init__(self, response_function=None):
        super().__init__()
        self.response_function = response_function

    def forward(self, f_loc, f_var, y=None):
        read(self, "variance")
        response_function = self.response_function
        if response_function is not None:
            response_function(f_loc)
        return observe(self, y)


class Binary(_Observing): ...


class Poisson(_Observing): ...


class Gaussian(_Observing):
    def __init__(self, variance=None):
        super().__init__()


class MultiClass(_Observing):
    def __init__(self, num_classes, response_function=None):
        super().__init__(response_function)
