"""These Gaussian process models draw the sites that Pyro's do, and compute nothing else."""

from _pyroguard import give_up, is_unobserved, unknown_tensor
from _pyroguard.gp import declare_latent, draw_latent, observe, read
from pyro.contrib.gp import Parameterized
from pyro.nn import pyro_method


class GPModel(Parameterized):
    def __init__(self, X, y, kernel, mean_function=None, jitter=1e-6):
        super().__init__()
        self.X, self.y, self.kernel, self.mean_function = X, y, kernel, mean_function

    def set_data(self, X, y=None):
        self.X, self.y = X, y


class _Process(GPModel):
    def forward(self, Xnew, full_cov=False, noiseless=True):
        self.set_mode("guide")
        give_up("the sites that a Gaussian process draws as it predicts aren't followed")
        return _moments()


class _Regression(_Process):
    @pyro_method
    def guide(self):
        self.set_mode("guide")
        self._load_pyro_samples()


class GPRegression(_Regression):
    def __init__(self, X, y, kernel, noise=None, mean_function=None, jitter=1e-6):
        super().__init__(X, y, kernel, mean_function)
        self.noise = noise

    @pyro_method
    def model(self):
        self.set_mode("model")
        self.kernel(self.X)
        read(self, "noise")
        _run_mean(self.mean_function, self.X)
        return _moments() if is_unobserved(self.y) else observe(self, self.y)


class SparseGPRegression(_Regression):
    def __init__(self, X, y, kernel, Xu, noise=None, mean_function=None, approx=None, jitter=1e-6):
        super().__init__(X, y, kernel, mean_function)
        self.Xu, self.noise = Xu, noise

    @pyro_method
    def model(self):
        self.set_mode("model")
        self.kernel(self.Xu)
        read(self, "noise")
        self.kernel(self.Xu, self.X)
        _run_mean(self.mean_function, self.X)
        return _moments() if is_unobserved(self.y) else observe(self, self.y)


class VariationalGP(_Process):
    def __init__(self, X, y, kernel, likelihood, mean_function=None, latent_shape=None, whiten=False, jitter=1e-6):
        super().__init__(X, y, kernel, mean_function)
        self.likelihood, self.latent_shape = likelihood, latent_shape
        declare_latent(self, y, latent_shape, X)

    @pyro_method
    def model(self):
        self.set_mode("model")
        self.kernel(self.X)
        draw_latent(self, "f")
        _run_mean(self.mean_function, self.X)
        return _moments() if is_unobserved(self.y) else self.likelihood(*_moments(), self.y)

    @pyro_method
    def guide(self):
        self.set_mode("guide")
        self._load_pyro_samples()
        draw_latent(self, "f")


class VariationalSparseGP(_Process):
    def __init__(
        self,
        X,
        y,
        kernel,
        Xu,
        likelihood,
        mean_function=None,
        latent_shape=None,
        num_data=None,
        whiten=False,
        jitter=1e-6,
    ):
        super().__init__(X, y, kernel, mean_function)
        self.Xu, self.likelihood, self.latent_shape = Xu, likelihood, latent_shape
        declare_latent(self, y, latent_shape, Xu)

    @pyro_method
    def model(self):
        self.set_mode("model")
        self.kernel(self.Xu)
        draw_latent(self, "u")
        self.kernel(self.Xu, self.X)
        _run_mean(self.mean_function, self.X)
        if is_unobserved(self.y):
            return _moments()
        self.likelihood._load_pyro_samples()
        return self.likelihood(*_moments(), self.y)

    @pyro_method
    def guide(self):
        self.set_mode("guide")
        self._load_pyro_samples()
        draw_latent(self, "u")


def _moments():
    reason = "it comes from a Gaussian process"
    return unknown_tensor(reason), unknown_tensor(reason)


def _run_mean(mean_function, X):
    if mean_function is not None:
        mean_function(X)
