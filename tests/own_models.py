"""Models of a user's own, some of which misbehave."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import torch
from sklearn.naive_bayes import GaussianNB


class Moody(GaussianNB):
    def __init__(self, mood="fine"):
        super().__init__()
        self.mood = mood

    def fit(self, X, y):
        if self.mood == "raises":
            raise RuntimeError("not today")
        if self.mood == "greedy":
            np.ones(2**50)
        if self.mood == "swells":
            self.ballast = np.ones(2**29)
            time.sleep(60)
        if self.mood == "dies":
            os.kill(os.getpid(), signal.SIGKILL)
        return super().fit(X, y)

    def predict_proba(self, X):
        return super().predict_proba(X) * (np.nan if self.mood == "nan" else 1)


class DiesOnce(torch.nn.Module):
    """Kills its worker at a set training step, if the file `fuse` exists, and counts its steps."""

    steps = 0

    def __init__(self, inputs, fuse=""):
        super().__init__()
        self.linear, self.fuse = torch.nn.Linear(inputs, 1), Path(fuse)

    def forward(self, frames, lengths):
        if self.training:
            DiesOnce.steps += 1
            with self.fuse.with_suffix(".steps").open("a") as tally:
                tally.write(".")
            if DiesOnce.steps == 5 and self.fuse.is_file():
                self.fuse.unlink()
                os.kill(os.getpid(), signal.SIGKILL)
        return self.linear(torch.dropout(frames, 0.2, self.training).sum(1) / lengths[:, None])


class Slow(torch.nn.Module):
    """Takes long enough over an epoch for a test to step in, without using the processor."""

    def __init__(self, inputs, width=2, pause=0.5):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(inputs, width), torch.nn.Linear(width, 1))
        self.pause = pause

    def forward(self, frames, lengths):
        time.sleep(self.pause * self.training)
        return self.layers(torch.dropout(frames, 0.2, self.training).sum(1) / lengths[:, None])


class FrameLinear(torch.nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.linear = torch.nn.Linear(inputs, 1)

    def forward(self, frames, lengths):
        return self.linear(frames)


class TwoSecondEncoder(torch.nn.Module):
    """Takes exactly two seconds at 16 kHz, as HeAR does."""

    sample_rate, window = 16000, 32000

    def forward(self, samples):
        return samples.reshape(1, 32000).std(1, keepdim=True)


class RateEncoder(torch.nn.Module):
    """States a rate, and gives two layers that depend on it."""

    sample_rate = 4000

    def forward(self, samples):
        changes = torch.nn.functional.conv1d(samples[None], weight=torch.tensor([[[1.0, -1]]]))
        return [samples[..., None], changes.abs().mT]
