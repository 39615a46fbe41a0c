"""Small models of many kinds, each with the shape of its input and the layers worth repairing."""

from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint


def mlp(*sizes, activation=nn.ReLU):
    steps = [step for a, b in pairwise(sizes) for step in (nn.Linear(a, b), activation())]
    return nn.Sequential(*steps[:-1])


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.norm, self.inner, self.head = nn.Linear(4, 8), nn.LayerNorm(8), nn.Linear(8, 8), nn.Linear(8, 3)
        self.drop = nn.Dropout(0.5)

    def forward(self, x):
        x = self.stem(x)
        return self.head(self.drop(x + self.inner(F.gelu(self.norm(x)))))


class Twice(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.shared = nn.Linear(4, 3), nn.Linear(4, 4)

    def forward(self, x):
        return self.head(torch.tanh(self.shared(torch.tanh(self.shared(x)))))


class Convolutional(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Conv2d(2, 6, (3, 2), stride=(2, 1), padding=(1, 0), dilation=(1, 2))
        self.norm = nn.BatchNorm2d(6)
        self.grouped = nn.Conv2d(6, 6, 3, padding=1, groups=2)
        self.wide = nn.Conv2d(6, 24, 2, padding="same", bias=False)
        self.head = nn.Linear(24, 3)
        self.norm.running_mean.normal_(0, 0.1)

    def forward(self, x):
        x = F.relu(self.norm(self.first(x)), inplace=True)
        x = F.max_pool2d(x + self.grouped(x), 2)
        return self.head(self.wide(x).relu_().mean((2, 3)))


class Attention(nn.Module):
    """Sequence first inside, so that the samples are not on the first axis."""

    def __init__(self):
        super().__init__()
        self.embed, self.block, self.head = nn.Linear(3, 4), nn.TransformerEncoderLayer(4, 2, 6), nn.Linear(4, 3)

    def forward(self, x):
        return self.head(self.block(self.embed(x).transpose(0, 1)).mean(0))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.lstm, self.head = nn.Linear(3, 4), nn.LSTM(4, 4, batch_first=True), nn.Linear(4, 3)

    def forward(self, x):
        return self.head(self.lstm(self.embed(x))[0][:, -1])


class Folded(nn.Module):
    """Folds time and samples into one axis, time first, where no axis belongs to the samples."""

    def __init__(self):
        super().__init__()
        self.step, self.head = nn.Linear(3, 6), nn.Linear(6, 3)

    def forward(self, x):
        steps = self.step(x.transpose(0, 1).reshape(-1, 3)).tanh()
        return self.head(steps.view(x.shape[1], len(x), 6).sum(0))


class Checkpointed(Residual):
    def forward(self, x):
        return self.head(
            checkpoint(lambda h: self.inner(self.norm(h).tanh()).tanh(), self.stem(x), use_reentrant=False)
        )


def volumes():
    return nn.Sequential(
        nn.Conv3d(1, 2, 2), nn.SiLU(), nn.Flatten(2), nn.Conv1d(2, 3, 3, 2), nn.Flatten(), nn.Linear(9, 3)
    )


ZOO = {
    "mlp": (lambda: mlp(4, 12, 12, 3), (4,), ["0", "2", "4", "2.weight", "2.bias"]),
    "residual": (Residual, (4,), ["stem", "norm", "inner"]),
    "checkpointed": (Checkpointed, (4,), ["stem", "norm", "inner"]),
    "twice": (Twice, (4,), ["shared"]),
    "convolutional": (Convolutional, (2, 7, 6), ["first", "norm", "grouped", "wide"]),
    "attention": (Attention, (5, 3), ["embed", "block.linear1", "block.self_attn", "block"]),
    "recurrent": (Recurrent, (5, 3), ["embed", "lstm"]),
    "folded": (Folded, (5, 3), ["step"]),
    "volumes": (volumes, (1, 3, 3, 3), ["0", "3"]),
}
CASES = [(name, layer) for name, (_, _, layers) in ZOO.items() for layer in layers]


def make(name, count=5, seed=0, dtype=torch.float64):
    """A model in eval mode, inputs, and random labels."""
    torch.manual_seed(seed)
    build, shape, _ = ZOO[name]
    return build().to(dtype).eval(), torch.randn(count, *shape, dtype=dtype), torch.randint(3, (count,))


def paper_network(dtype=torch.float32):
    """The 1-3-1 network of the paper's section 3."""
    model = nn.Sequential(nn.Linear(1, 3), nn.ReLU(), nn.Linear(3, 1, bias=False))
    weights = {"0.weight": [[-1.0], [1], [1]], "0.bias": [0.0, 0, -1], "2.weight": [[-1.0, -1, 1]]}
    model.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})
    return model.to(dtype)
