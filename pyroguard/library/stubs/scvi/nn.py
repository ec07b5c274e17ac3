"""The networks of scvi-tools, with their shapes and ranges. The rest of `scvi.nn` is listed as drawing no sites."""

import torch
from _pyroguard import UnlistedModule, call_without_sites


def one_hot(index, n_cat):
    return torch.nn.functional.one_hot(index[:, 0].long(), n_cat).float()


class FCLayers(UnlistedModule):
    def __init__(self, n_in, n_out, n_cat_list=None, *, activation_fn=torch.nn.ReLU, **options):
        """The releases order the other parameters differently, so a call that gives them by position is unknown."""
        super().__init__()
        self.__width, self.__activation = n_out, activation_fn()

    def forward(self, x, *cat_list, **covariates):
        hidden = super().forward(torch.as_tensor(x)).reshape((*x.shape[:-1], self.__width))
        call_without_sites(self.__activation, hidden.clone())  # Dropout follows it, so its range says nothing.
        return hidden


class Encoder(torch.nn.Module):
    def __init__(
        self,
        n_input,
        n_output,
        n_cat_list=None,
        n_layers=1,
        n_hidden=128,
        dropout_rate=0.1,
        distribution="normal",
        var_eps=1e-4,
        var_activation=None,
        return_dist=False,
        **options,
    ):
        super().__init__()
        self.encoder = FCLayers(n_input, n_hidden, **options)
        self.mean_encoder, self.var_encoder = torch.nn.Linear(n_hidden, n_output), torch.nn.Linear(n_hidden, n_output)
        self.distribution, self.var_eps, self.return_dist = distribution, var_eps, return_dist
        self.var_activation = torch.exp if var_activation is None else var_activation
        self.z_transformation = torch.nn.Softmax(-1) if distribution == "ln" else torch.nn.Identity()

    def forward(self, x, *cat_list):
        hidden = self.encoder(x, *cat_list)
        mean, variance = self.mean_encoder(hidden), self.var_activation(self.var_encoder(hidden)) + self.var_eps
        posterior = torch.distributions.Normal(mean, variance.sqrt())
        draw = self.z_transformation(posterior.rsample())
        return (posterior, draw) if self.return_dist else (mean, variance, draw)


class Decoder(torch.nn.Module):
    def __init__(self, n_input, n_output, n_cat_list=None, n_layers=1, n_hidden=128, **options):
        super().__init__()
        self.decoder = FCLayers(n_input, n_hidden, **options)
        self.mean_decoder, self.var_decoder = torch.nn.Linear(n_hidden, n_output), torch.nn.Linear(n_hidden, n_output)

    def forward(self, x, *cat_list):
        hidden = self.decoder(x, *cat_list)
        return self.mean_decoder(hidden), self.var_decoder(hidden).exp()


class DecoderSCVI(torch.nn.Module):
    def __init__(
        self,
        n_input,
        n_output,
        n_cat_list=None,
        n_layers=1,
        n_hidden=128,
        inject_covariates=True,
        use_batch_norm=False,
        use_layer_norm=False,
        scale_activation="softmax",
        **options,
    ):
        super().__init__()
        self.px_decoder = FCLayers(n_input, n_hidden, **options)
        to_positive = torch.nn.Softmax(-1) if scale_activation == "softmax" else torch.nn.Softplus()
        self.px_scale_decoder = torch.nn.Sequential(torch.nn.Linear(n_hidden, n_output), to_positive)
        self.px_r_decoder = torch.nn.Linear(n_hidden, n_output)
        self.px_dropout_decoder = torch.nn.Linear(n_hidden, n_output)

    def forward(self, dispersion, z, library, *cat_list):
        hidden = self.px_decoder(z, *cat_list)
        scale = self.px_scale_decoder(hidden)
        dispersions = self.px_r_decoder(hidden) if dispersion == "gene-cell" else None
        return scale, dispersions, scale * torch.exp(library), self.px_dropout_decoder(hidden)
