"""Spectrograms as square images, for the CNN of Frost (2023, section 6.1.4) and for ResNet."""

from torch import Tensor
from torch.nn import functional

from trainables.batches.batching import fit_length

SIDE = 224
"""The height and width of an image in pixels, which is the size that ResNets are trained on."""


def square_image(frames: Tensor) -> Tensor:
    """Turn clips x time x frequency into square images: clips x 1 channel x frequency x time.

    Time is cut or padded, never stretched; frequency is stretched.
    """
    stretched = functional.interpolate(fit_length(frames, SIDE), SIDE, mode="linear")
    return stretched.transpose(1, 2)[:, None]
