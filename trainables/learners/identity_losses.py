"""Extra losses that discourage learning who is coughing (Frost 8.2)."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from trainables.network import perceptron


class IdentityLoss(nn.Module):
    """The base of the identity losses. Its own loss is zero."""

    def __init__(self, width: int, patients: int) -> None:
        super().__init__()

    def forward(self, embeddings: Tensor, labels: Tensor, patients: Tensor, done: float) -> Tensor:
        """Return a batch's loss. `done` is the share of training that has passed."""
        return embeddings.new_zeros(())


class PatientAdversary(IdentityLoss):
    """DANN: a patient classifier behind a gradient reversal (Eqs. 8.2 and 8.3)."""

    def __init__(self, width: int, patients: int) -> None:
        super().__init__(width, patients)
        hidden = max(width // 4, 1)
        self.classifier = perceptron(width, [hidden, hidden], outputs=patients)

    def forward(self, embeddings: Tensor, labels: Tensor, patients: Tensor, done: float) -> Tensor:
        strength = 2 / (1 + math.exp(-10 * done)) - 1
        # This has the embeddings' values, but passes back the negative of their gradient.
        reversed_gradient = 2 * embeddings.detach() - embeddings
        return strength * functional.cross_entropy(self.classifier(reversed_gradient), patients)


class BatchHardTriplet(IdentityLoss):
    """A triplet loss on each clip's farthest positive and nearest negative, by class (Eq. 8.5)."""

    margin = 0.3

    def forward(self, embeddings: Tensor, labels: Tensor, patients: Tensor, done: float) -> Tensor:
        distances = (embeddings[:, None] - embeddings[None]).square().sum(-1)
        same_class = labels[:, None] == labels[None]
        farthest = distances.masked_fill(~same_class, 0).amax(1)
        nearest = distances.masked_fill(same_class, math.inf).amin(1)
        return functional.relu(farthest - nearest + self.margin).mean()


class GeneralisedEndToEnd(IdentityLoss):
    """GE2E with the two classes as its speakers (Eq. 8.7).

    A clip is left out of its own centroid, and similarities have a learnt scale.
    """

    def __init__(self, width: int, patients: int) -> None:
        super().__init__(width, patients)
        self.scale = nn.Parameter(torch.tensor(10.0))

    def forward(self, embeddings: Tensor, labels: Tensor, patients: Tensor, done: float) -> Tensor:
        units = functional.normalize(embeddings, dim=1)
        one_hot = torch.stack([labels == 0, labels == 1], dim=1).to(units.dtype)
        class_sums = one_hot.T @ units
        # This is clips x classes x width: each class's sum without the clip itself.
        sums_of_others = class_sums[None] - one_hot[:, :, None] * units[:, None]
        similarity = (functional.normalize(sums_of_others, dim=2) * units[:, None]).sum(2)
        logits = self.scale.clamp(min=1e-6) * similarity
        losses = functional.cross_entropy(logits, labels, reduction="none")
        counts_of_others = one_hot.sum(0) - one_hot
        has_both_centroids = counts_of_others.amin(1) > 0
        return (losses * has_both_centroids).mean()


IDENTITY_LOSSES: dict[str, type[IdentityLoss]] = {
    "none": IdentityLoss,
    "dann": PatientAdversary,
    "triplet": BatchHardTriplet,
    "ge2e": GeneralisedEndToEnd,
}
