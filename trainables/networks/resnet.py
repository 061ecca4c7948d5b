"""ResNet-18 and ResNet-50 from torchvision, as in Frost (2023, section 6.1.6)."""

import math
import re
from collections import OrderedDict
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

import torch
import torchvision
from safetensors.torch import load_file
from torch import Tensor, nn

from trainables.batches.batching import valid_frames
from trainables.examples import prefixed
from trainables.images import square_image
from trainables.network import Network
from trainables.pretrained import RANDOM, Published, announce_download, hub_files, is_offline
from trainables.torch_state import module_state

_STAGES = ("conv1", "bn1", "relu", "maxpool", "layer1", "layer2", "layer3", "layer4", "avgpool")
"""The parts of torchvision's ResNet in the order in which they run, without its classifier."""
_FROZEN_STAGES = {"none": 0, "all_but_last": _STAGES.index("layer4"), "all": len(_STAGES)}
"""How many of the first stages each value of `model.freeze` fixes."""
# The published weights expect red, green and blue to be normalised by these statistics.
_IMAGENET_MEAN = (0.485, 0.456, 0.406)
_IMAGENET_STD = (0.229, 0.224, 0.225)
_SUFFIXES = (".pth", ".pt", ".safetensors")
"""The endings of the files of weights that can be read."""
_TRANSFORMERS_NAMES: dict[str, Any] = {
    r"^(resnet\.)?embedder\.embedder": "layer.0",
    r"^(?:resnet\.)?encoder\.stages\.(\d)\.layers": lambda match: f"layer{int(match[1]) + 1}",
    r"layer\.(\d)\.convolution": lambda match: f"conv{int(match[1]) + 1}",
    r"layer\.(\d)\.normalization": lambda match: f"bn{int(match[1]) + 1}",
    r"shortcut\.convolution": "downsample.0",
    r"shortcut\.normalization": "downsample.1",
}
"""Substitutions that, applied in order, turn transformers' names of weights into torchvision's.

transformers numbers stages and convolutions from 0, and torchvision from 1. The first rule calls
the stem `layer.0`, so that the third and fourth turn it into `conv1` and `bn1`.
"""


class ResNet(Network):
    """A torchvision ResNet that reads a clip as a grey image.

    `weights` is `imagenet`, `random`, the id of a model on the Hugging Face hub, the file of a
    state dict, or a folder that has such a file. The constructor only declares that key, and
    `published` loads the weights.
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self,
        depth: Literal[18, 50] = 18,
        freeze: Literal["all", "all_but_last", "none"] = "all",
        weights: str = "imagenet",
    ) -> None:
        super().__init__()
        self.backbone = _backbone(depth)
        # The stages before this index are frozen and run in `trunk`. The rest run in `embed`.
        self.cut = _FROZEN_STAGES[freeze]
        # These are the numbers of channels that the last stage gives at each depth.
        self.head = nn.Linear(512 if depth == 18 else 2048, 1)
        self.freeze(*self.backbone[: self.cut])
        self.register_buffer("mean", torch.tensor(_IMAGENET_MEAN)[:, None, None], persistent=False)
        self.register_buffer("std", torch.tensor(_IMAGENET_STD)[:, None, None], persistent=False)

    @staticmethod
    def published(depth: int, weights: str) -> Published:
        """Return the backbone's pretrained weights, after an empty blueprint.

        A blueprint would hold the sizes to build the network with, but `depth` decides them all.
        """
        if weights == RANDOM:
            return {}, {}
        # Loading the weights into a backbone checks that they are all there, and of the right
        # shapes.
        backbone = _backbone(depth)
        state = _read(f"resnet{depth}", weights)
        try:
            backbone.load_state_dict(_with_torchvision_names(state))
        except RuntimeError:
            raise ValueError(f"it is not a ResNet-{depth}, which model.depth asks for") from None
        return {}, prefixed("backbone", module_state(backbone))

    def image(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Return each clip as a picture: clips x 3 colours x frequency x time.

        A clip's own range is mapped to grey levels from 0 to 1, which are then normalised as
        ImageNet's pictures were.
        """
        padding = ~valid_frames(lengths, frames)[..., None]
        low = frames.masked_fill(padding, math.inf).amin((1, 2), keepdim=True)
        high = frames.masked_fill(padding, -math.inf).amax((1, 2), keepdim=True)
        # The floor on the range keeps a constant clip from dividing by zero.
        grey = ((frames - low) / (high - low).clamp(min=1e-6)).masked_fill(padding, 0)
        # The statistics have three colours, so broadcasting repeats the grey plane three times.
        return (square_image(grey) - self.mean) / self.std

    def trunk(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        maps = self.backbone[: self.cut](self.image(frames, lengths))
        # A trunk must give clips x steps x values, and each clip's number of steps. Here the
        # channels serve as the steps, and the pixels as the values.
        return maps.flatten(2), torch.full_like(lengths, maps.shape[1])

    def embed(self, frames: Tensor, lengths: Tensor) -> Tensor:
        if self.frozen:
            # `frames` is the output of `trunk`, whose pixels are folded back into a square.
            maps = frames.unflatten(2, (math.isqrt(frames.shape[2]), -1))
        else:
            maps = self.image(frames, lengths)
        pooled: Tensor = self.backbone[self.cut :](maps)
        return pooled.flatten(1)


def _backbone(depth: int) -> nn.Sequential:
    """Return an untrained ResNet without its classifier, as a sequence that can be sliced."""
    whole = torchvision.models.get_model(f"resnet{depth}", weights=None)
    return nn.Sequential(OrderedDict((name, getattr(whole, name)) for name in _STAGES))


def _with_torchvision_names(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the weights by torchvision's names, without those of the classifier.

    Weights from torchvision or timm have these names already, and those from transformers are
    renamed.
    """
    renamed = {}
    for name, values in state.items():
        for pattern, replacement in _TRANSFORMERS_NAMES.items():
            name = re.sub(pattern, replacement, name)
        if not name.startswith(("fc.", "classifier.")):
            renamed[name] = values
    return renamed


def _read(name: str, weights: str) -> dict[str, Tensor]:
    """Return the state dict that `weights` refers to, for the torchvision model called `name`.

    `ResNet` lists the forms of `weights`. `weights_only` keeps a pickled file from running code.
    """
    path = Path(weights)
    if weights == "imagenet":
        release = torchvision.models.get_model_weights(name)["IMAGENET1K_V1"]
        # This is where torchvision keeps the file once it has downloaded it. If it is there, or may
        # not be downloaded, it is read or reported missing below, like any other file.
        path = Path(torch.hub.get_dir(), "checkpoints", Path(release.url).name)
        if not path.exists() and not is_offline():
            announce_download(f"torchvision's {name}", urlsplit(release.url).netloc)
            return dict(release.get_state_dict(weights_only=True))
    elif path.is_dir():
        files = [file for file in path.glob(f"{name}*") if file.suffix in _SUFFIXES]
        if not files:
            files = list(path.glob("model.safetensors"))
        # Of several files, the first by name is taken. With none, the default is the missing file
        # that the error below names.
        path = min(files, default=path / f"{name}.pth")
    elif not path.exists() and path.suffix not in _SUFFIXES and len(path.parts) == 2:
        # It has the form of a hub id, `owner/model`.
        (path,) = hub_files(weights, ["model.safetensors"])
    if not path.is_file():
        raise FileNotFoundError(f"there is no {path}")
    if path.suffix == ".safetensors":
        return load_file(path)
    return dict(torch.load(path, map_location="cpu", weights_only=True))
