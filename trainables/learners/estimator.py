"""Fits anything with scikit-learn's `fit` and `predict_proba`."""

import inspect
import warnings
from typing import Any

import numpy as np

from trainables.batches.scaling import Scaler
from trainables.batches.wccn import Wccn
from trainables.catalogue import arguments, import_class
from trainables.examples import (
    Array,
    Clips,
    Examples,
    State,
    class_weights,
    lengths_of,
    prefixed,
    section,
    segment_means,
    site_weights,
)
from trainables.learners.interface import UNCONVERGED, ModelSpec, TrialContext
from trainables.sklearn_state import dump_object, load_object


class EstimatorLearner:
    """Trains a scikit-learn-style estimator, behind the methods of `interface.Learner`.

    Each row of a clip is one example, and the clip's score is the mean over its rows. Pooled
    features have one row per clip, or one for each segment of it, as in Frost (2023, section
    2.3.2).
    """

    thread_safe = False
    unconverged = False
    """Whether the last fit warned that its solver had not converged."""
    class_weights: Array | None = None
    """The weights of classes 0 and 1, if `predict` has to apply them.

    That is so if the recipe weights the classes but `fit` takes no `sample_weight`, as for `knn`.
    """
    wccn: Wccn | None = None
    """The map that shrinks what differs between one patient's clips, if `train.wccn` is set."""

    def __init__(self, spec: ModelSpec, context: TrialContext | None = None) -> None:
        self.spec = spec
        self.context = context or TrialContext()

    def begin(self, training: Examples, seed: int) -> None:
        recipe = self.spec.recipe
        self.training = training
        self.seed = seed
        self.steps = 0
        if recipe.per_patient:
            # The trial's inner models train on many of the same exams, so they share the means.
            cached_means = self.context.shared.setdefault("exam means", {})
            self.training = training.exam_means(cached_means)
        self.scaler = Scaler.fit(self.training.clips, recipe.scale, self.spec.columns)
        if recipe.wccn:
            # This takes the single clips even with `per_patient`, since it learns how they differ.
            self.wccn = Wccn.fit(training, self.scaler, recipe.wccn)
        params: dict[str, Any] = {}
        if "random_state" in arguments(self.spec.name):
            params["random_state"] = seed
        params.update(self.spec.params)
        self.estimator = import_class(self.spec.name)(**params)

    def table(self) -> tuple[Array, Array, dict[str, Array]]:
        """Return the training rows, their labels, and the extra arguments that `fit` takes."""
        training = self.training
        labels = self.row_labels()
        accepted = inspect.signature(self.estimator.fit).parameters
        clip_of_row = np.repeat(np.arange(len(training)), lengths_of(training.clips))
        keep_probabilities = None
        if training.shares is not None and "sample_weight" not in accepted:
            # The estimator takes no weights, so rows are dropped at random instead. Otherwise a
            # visit on three devices would count three times.
            keep_probabilities = training.shares[clip_of_row] / training.shares.max()
        kept = self._sample(labels, keep_probabilities)
        labels = labels[kept]
        clip_of_row = clip_of_row[kept]

        extras = self._fit_arguments(labels, clip_of_row)
        extras = {name: value for name, value in extras.items() if name in accepted}
        return self.rows(self.training.clips)[kept], labels, extras

    def _fit_arguments(self, labels: Array, clip_of_row: Array) -> dict[str, Array]:
        """Return the rows' patients, sites and weights, by the names that `fit` may take.

        `clip_of_row` is the position in `self.training` of the clip that each row comes from.
        """
        training = self.training
        shares = None if training.shares is None else training.shares[clip_of_row]
        extras = {"groups": training.patients[clip_of_row]}
        if training.sites is not None:
            extras["sites"] = training.sites[clip_of_row]
        if training.sites is not None or shares is not None:
            extras["sample_weight"] = site_weights(labels, extras.get("sites"), shares)
        if self.spec.recipe.weighted:
            by_class = class_weights(labels, shares)[labels]
            extras["sample_weight"] = extras.get("sample_weight", 1) * by_class
        return extras

    def row_labels(self) -> Array:
        """Return the label of each training row, which is that of its clip."""
        return np.repeat(self.training.labels, lengths_of(self.training.clips))

    def rows(self, clips: Clips) -> Array:
        """Return the clips' rows, concatenated and normalised."""
        scaled = self.scaler(np.concatenate(clips))
        return self.wccn(scaled) if self.wccn else scaled

    def fit_epoch(self, epoch: int) -> None:
        rows, labels, extras = self.table()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self.estimator.fit(rows, labels, **extras)
        # The category is compared by name: importing scikit-learn would cost each worker a second.
        other_warnings = [
            warning for warning in caught if warning.category.__name__ != "ConvergenceWarning"
        ]
        self.unconverged = len(other_warnings) < len(caught)
        # Non-convergence is reported through `facts`. Any other warning is passed on.
        for warning in other_warnings:
            warnings.warn(warning.message, stacklevel=1)
        if self.spec.recipe.weighted and "sample_weight" not in extras:
            self.class_weights = class_weights(labels)

    def predict(self, clips: Clips) -> Array:
        scores = self.estimator.predict_proba(self.rows(clips))[:, 1]
        if self.class_weights is not None:
            # The score is read as the positives' share of a vote, which is recounted with weights.
            negative_weight, positive_weight = self.class_weights
            positive_votes = positive_weight * scores
            negative_votes = negative_weight * (1 - scores)
            scores = positive_votes / (positive_votes + negative_votes)
        return self.pooled(scores, clips)

    def pooled(self, by_row: Array, clips: Clips) -> Array:
        """Return each clip's score, as the mean of its rows' scores."""
        return segment_means(by_row, lengths_of(clips))

    def embed(self, clips: Clips) -> Array:
        return np.vstack([self.rows([clip]).mean(axis=0) for clip in clips])

    def facts(self) -> dict[str, float]:
        facts: dict[str, float] = {UNCONVERGED: 1} if self.unconverged else {}
        if hasattr(self.estimator, "coef_"):
            # A linear model has its coefficients and one intercept.
            facts["parameters"] = np.size(self.estimator.coef_) + 1
        return facts

    def state(self, resumable: bool = False) -> State:
        # An estimator may give its own arrays. Any other is stored whole, in skops's format.
        if hasattr(self.estimator, "to_arrays"):
            fitted = prefixed("arrays", self.estimator.to_arrays())
        else:
            fitted = {"skops": dump_object(self.estimator)}
        if self.class_weights is not None:
            fitted["class_weights"] = self.class_weights
        if self.wccn:
            fitted["wccn"] = self.wccn.directions
        return prefixed("scaler", self.scaler.state()) | fitted

    def load(self, state: State) -> None:
        self.scaler = Scaler(**section("scaler", state))
        self.class_weights = state.get("class_weights")
        self.wccn = Wccn(state["wccn"]) if "wccn" in state else None
        model: Any = import_class(self.spec.name)
        if "skops" in state:
            self.estimator = load_object(state["skops"], also_trust=model)
        else:
            self.estimator = model(**self.spec.params).from_arrays(section("arrays", state))

    def _sample(self, labels: Array, keep_probabilities: Array | None) -> Array | slice:
        """Return an index of at most `train.max_rows` rows, as class-balanced as possible.

        If `keep_probabilities` are given, each row is first kept or dropped at random by them.
        """
        max_rows = self.spec.recipe.max_rows or len(labels)
        if len(labels) <= max_rows and keep_probabilities is None:
            return slice(None)
        rng = np.random.default_rng(self.seed)
        if keep_probabilities is not None:
            is_kept = rng.random(len(labels)) < keep_probabilities
            labels = np.where(is_kept, labels, -1)  # A dropped row belongs to neither class.
        negatives = rng.permutation(np.flatnonzero(labels == 0))
        positives = rng.permutation(np.flatnonzero(labels == 1))
        rare, common = sorted([negatives, positives], key=len)
        # The rarer class gets up to half of the places, and the commoner one gets the rest.
        rare = rare[: max_rows // 2]
        common = common[: max_rows - len(rare)]
        return np.sort(np.concatenate([rare, common]))


class FrameEstimatorLearner(EstimatorLearner):
    """Trains an estimator for detection: each row is a frame, with its own label and score."""

    def row_labels(self) -> Array:
        return self.training.targets

    def pooled(self, by_row: Array, clips: Clips) -> Array:
        return by_row.astype(np.float64)

    def embed(self, clips: Clips) -> Array:
        return self.rows(clips)
