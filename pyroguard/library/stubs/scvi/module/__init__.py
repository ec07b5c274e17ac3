"""The one ready-made module of scvi-tools that Pyro modules use as a part."""

import torch
from scvi.nn import FCLayers


class Classifier(torch.nn.Module):
    def __init__(self, n_input, n_hidden=128, n_labels=5, n_layers=1, dropout_rate=0.1, logits=False, **options):
        super().__init__()
        self.classifier, self.logits = FCLayers(n_input, n_labels, **options), logits
        self.__gives_logits = logits

    def forward(self, x):
        scores = self.classifier(x)
        return scores if self.__gives_logits else scores.softmax(-1)
