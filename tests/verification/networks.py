"""Small networks with a vector of scores at each position."""

import torch
from torch import nn


class Tagger(nn.Module):
    """Each token sees the mean of its sentence, with the padding masked out."""

    def __init__(self, classes=4, width=24, tail=None, padding_idx=None):
        super().__init__()
        self.embedding = nn.Embedding(30, 8, padding_idx=padding_idx)
        self.hidden, self.head, self.tail = nn.Linear(16, width), nn.Linear(width, classes), tail

    def features(self, input_ids, attention_mask=None):
        mask = (input_ids != 0 if attention_mask is None else attention_mask).unsqueeze(2)
        tokens = self.embedding(input_ids)
        context = (tokens * mask).sum(1, keepdim=True) / mask.sum(1, keepdim=True)
        return self.hidden(torch.cat([tokens, context.expand_as(tokens)], 2)).tanh()

    def forward(self, input_ids, attention_mask=None):
        scores = self.head(self.features(input_ids, attention_mask))
        return scores if self.tail is None else self.tail(scores)


def sentences(lengths, classes=4, length=None):
    """Distinct tokens padded with 0, and random tags padded with -100."""
    real = torch.arange(length or max(lengths)) < torch.tensor(lengths)[:, None]
    tokens = torch.stack([torch.randperm(29)[: real.shape[1]] + 1 for _ in lengths])
    tags = torch.randint(classes, real.shape)
    return tokens * real, tags.masked_fill(~real, -100)


def segmenter(classes=3, width=16):
    return nn.Sequential(nn.Conv2d(3, width, 3, padding=1), nn.ReLU(), nn.Conv2d(width, classes, 1))
