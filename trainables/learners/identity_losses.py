"""Extra losses that discourage learning who is coughing, from Frost (2023, section 8.2).

A network that recognises its training patients can recall their labels without hearing the disease.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from trainables.network import perceptron


class IdentityLoss(nn.Module):
    """The base of the identity losses. It gives a loss of zero, and so also serves for `none`.

    `width` is the size of an embedding, and `patients` is the number of training patients.
    """

    def __init__(self, width: int, patients: int) -> None:
        super().__init__()

    def forward(self, embeddings: Tensor, labels: Tensor, patients: Tensor, done: float) -> Tensor:
        """Return a batch's loss, from its `embeddings` (clips x width).

        `labels` and `patients` give each clip's class and its patient, numbered from 0. `done` is
        the share of training that has passed.
        """
        return embeddings.new_zeros(())


class PatientAdversary(IdentityLoss):
    """Domain-adversarial training (DANN), with the patients as the domains.

    A classifier learns to name the patient from the embedding. The network gets that classifier's
    gradient reversed, and so learns to hide the patient (Frost's Eqs. 8.2 and 8.3).
    """

    def __init__(self, width: int, patients: int) -> None:
        super().__init__(width, patients)
        # Frost's classifier has two hidden layers, each a quarter as wide as the embedding.
        hidden = max(width // 4, 1)
        self.classifier = perceptron(width, [hidden, hidden], outputs=patients)

    def forward(self, embeddings: Tensor, labels: Tensor, patients: Tensor, done: float) -> Tensor:
        # This is DANN's usual schedule (Ganin and Lempitsky, 2015). It rises from 0 to nearly 1, so
        # the adversary counts for little while it is still untrained.
        strength = 2 / (1 + math.exp(-10 * done)) - 1
        # This has the embeddings' values, but passes back the negative of their gradient.
        reversed_gradient = 2 * embeddings.detach() - embeddings
        return strength * functional.cross_entropy(self.classifier(reversed_gradient), patients)


class BatchHardTriplet(IdentityLoss):
    """A triplet loss that draws the clips of a class together, whoever coughed them.

    Each clip's farthest clip of the same class should be nearer than its nearest clip of the other
    class, by `margin` (Frost's Eq. 8.5).
    """

    margin = 0.3
    """Frost's value. Like the distances, it is compared in squared units."""

    def forward(self, embeddings: Tensor, labels: Tensor, patients: Tensor, done: float) -> Tensor:
        distances = (embeddings[:, None] - embeddings[None]).square().sum(-1)
        same_class = labels[:, None] == labels[None]
        farthest = distances.masked_fill(~same_class, 0).amax(1)
        # In a batch of one class this is infinite, which makes the loss 0.
        nearest = distances.masked_fill(same_class, math.inf).amin(1)
        return functional.relu(farthest - nearest + self.margin).mean()


class GeneralisedEndToEnd(IdentityLoss):
    """The GE2E loss of speaker verification, with the two classes in place of speakers.

    Each clip should be more similar to the centroid of its own class than to that of the other. The
    loss is the cross-entropy of a softmax over those two cosine similarities (Frost's Eq. 8.7). A
    clip is left out of its own class's centroid, and the similarities have a learnt scale.
    """

    def __init__(self, width: int, patients: int) -> None:
        super().__init__(width, patients)
        # The scale starts at 10, as in the original GE2E (Wan et al., 2018).
        self.scale = nn.Parameter(torch.tensor(10.0))

    def forward(self, embeddings: Tensor, labels: Tensor, patients: Tensor, done: float) -> Tensor:
        unit_vectors = functional.normalize(embeddings, dim=1)
        one_hot = torch.stack([labels == 0, labels == 1], dim=1).to(unit_vectors.dtype)
        class_sums = one_hot.T @ unit_vectors
        # This is clips x classes x width: each class's sum without the clip itself.
        sums_of_others = class_sums[None] - one_hot[:, :, None] * unit_vectors[:, None]
        similarity = (functional.normalize(sums_of_others, dim=2) * unit_vectors[:, None]).sum(2)
        # The scale is kept positive, so that more similar always means more likely.
        logits = self.scale.clamp(min=1e-6) * similarity
        losses = functional.cross_entropy(logits, labels, reduction="none")
        # A clip adds no loss unless the rest of the batch has both classes to compare it with.
        counts_of_others = one_hot.sum(0) - one_hot
        has_both_centroids = counts_of_others.amin(1) > 0
        return (losses * has_both_centroids).mean()


IDENTITY_LOSSES: dict[str, type[IdentityLoss]] = {
    "none": IdentityLoss,
    "dann": PatientAdversary,
    "triplet": BatchHardTriplet,
    "ge2e": GeneralisedEndToEnd,
}
"""The loss for each value of `train.identity_loss`."""
