"""Small graphs, batched as the graph libraries do, and a module that classifies them."""

from types import SimpleNamespace

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

from ..kit import CLASSES, noisy, trained, untrained
from .modules import ce

X, Y = noisy(41)
SIZES = [2 + number % 3 for number in range(len(X))]
NODES = [x + torch.linspace(-1, 1, size)[:, None] for x, size in zip(X, SIZES, strict=True)]


def graphs(numbers):
    """Each graph is a path."""
    graph = torch.repeat_interleave(torch.tensor([SIZES[number] for number in numbers]))
    starts = (graph[:-1] == graph[1:]).nonzero()[:, 0]
    x, edges = torch.cat([NODES[number] for number in numbers]), torch.stack([starts, starts + 1])
    return SimpleNamespace(x=x, edges=edges, graph=graph, y=Y[numbers], count=len(numbers))


def one_graph(_):
    order = Y.argsort(stable=True)
    edges = torch.stack([order[:-1], order[1:]])
    return SimpleNamespace(x=X.clone(), edges=edges, y=Y, mask=torch.arange(len(X)) % 4 > 0)


def propagate(x, data):
    return x + 0.3 * torch.zeros_like(x).index_add_(0, data.edges[1], x[data.edges[0]])


def pool(x, data):
    return x.new_zeros(data.count, x.shape[1]).index_add(0, data.graph, x) / data.graph.bincount()[:, None]


class Module(pl.LightningModule):
    """Its forward is `scores(module, data)`."""

    def __init__(self, scores, outputs=CLASSES):
        super().__init__()
        network = trained() if outputs == CLASSES else untrained(outputs)
        self.body, self.head, self.scores = network[:4], network[4], scores
        self.weight, self.bias = nn.Parameter(self.head.weight.detach().T.clone()), nn.Parameter(torch.zeros(outputs))

    def forward(self, data):
        return self.scores(self, data)

    def training_step(self, data):
        mask = getattr(data, "mask", slice(None))
        return ce(self(data)[mask], data.y[mask])

    def validation_step(self, data):
        self.log("val_loss", self.training_step(data), batch_size=1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)

    def wrong(self, data):
        return (self(data).argmax(1) != data.y) & getattr(data, "mask", True)


def graph_loader(**options):
    return DataLoader(range(len(X)), 20, collate_fn=graphs, **options)


def graph_classifier(s, d):
    return s.head(pool(propagate(s.body(d.x), d), d))


def pooled_after_the_layer(s, d):
    return pool(s.head(propagate(s.body(d.x), d)), d)
