"""Frost's networks in plain PyTorch."""

import torch
from torch import nn
from torch.nn.utils import rnn


class PackedBiLSTM(nn.Module):
    def __init__(self, inputs, layers, width):
        super().__init__()
        self.lstm = nn.LSTM(inputs, width, layers, bidirectional=True)
        self.head = nn.Sequential(
            nn.Dropout(0.5), nn.Linear(2 * width, 32), nn.ReLU(), nn.Linear(32, 1)
        )

    def forward(self, clips):
        _, (hidden, _) = self.lstm(rnn.pack_sequence(clips, enforce_sorted=False))
        return self.head(torch.cat([hidden[-2], hidden[-1]], 1))[:, 0]


class PaddedBiLSTM(PackedBiLSTM):
    """For bucketed batches. It reads their little padding, and so can use the fused kernel."""

    def forward(self, clips):
        if not self.training:
            return super().forward(clips)
        outputs = self.lstm(rnn.pad_sequence(clips))[0]
        last = [len(clip) - 1 for clip in clips]
        ahead, behind = outputs.chunk(2, dim=2)
        return self.head(torch.cat([ahead[last, range(len(clips))], behind[0]], 1))[:, 0]


class PaddedTransformer(nn.Module):
    def __init__(self, inputs, layers, width):
        super().__init__()
        self.projection = nn.Linear(inputs, width)
        self.head = nn.Linear(width, 1)
        self.token = nn.Parameter(torch.zeros(1, width))
        self.positions = torch.randn(1000, width)
        layer = nn.TransformerEncoderLayer(width, 4, 2 * width, 0.1, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, layers)

    def forward(self, clips):
        frames = self.projection(rnn.pad_sequence(clips, batch_first=True))
        tokens = torch.cat([self.token.expand(len(clips), 1, -1), frames], 1)
        padding = torch.arange(tokens.shape[1]) > torch.tensor([len(c) for c in clips])[:, None]
        encoded = self.encoder(tokens + self.positions[: tokens.shape[1]], None, padding)
        return self.head(encoded[:, 0])[:, 0]


def train_epoch(model, optimizer, clips, labels, batch_size, bucketed=True):
    """If `bucketed`, each batch holds clips of similar length, and the batches are shuffled."""
    model.train()
    loss = nn.BCEWithLogitsLoss(pos_weight=(1 - labels.mean()) / labels.mean())
    order = torch.randperm(len(clips))
    if bucketed:
        order = order[torch.tensor([len(clips[row]) for row in order]).argsort(stable=True)]
    batches = order.split(batch_size)
    for rows in (batches[number] for number in torch.randperm(len(batches))):
        optimizer.zero_grad()
        loss(model([clips[row] for row in rows]), labels[rows]).backward()
        optimizer.step()


@torch.no_grad()
def predict(model, clips):
    return model.eval()(clips).sigmoid().numpy()
