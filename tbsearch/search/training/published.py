"""Published weights: loaded once by the driver, and handed to workers as plain arrays.

These are weights that others have trained, such as a ResNet's. A model's source is the values of
the keys that name them, such as `model.weights`. A blueprint is the sizes and options with which a
worker can build the same network without the published files.
"""

from dataclasses import replace
from itertools import product

from tbsearch.base.files import digest
from tbsearch.errors import InputError
from tbsearch.protocol.candidate import Candidate, Params, section_params
from tbsearch.search.training.references import Put, Reference
from tbsearch.spaces.space import Space
from trainables.catalogue import import_class
from trainables.examples import State, prefixed, state_digest
from trainables.learners.interface import ModelSpec


class PublishedWeights:
    """Loads and keeps the blueprint and weights that a network's `published` function gives."""

    def __init__(self, begun_in_format: int) -> None:
        self._begun_in_format = begun_in_format
        """The format number of the stored files with which the run began."""
        self.fingerprint: list[str] = []
        """A digest of each set of weights that `require` loaded, to be checked on resuming."""
        self._loaded: dict[str, tuple[Params, State]] = {}
        """The blueprint and the weights of each source, by the key that `_load` returns."""
        self._references: dict[str, Reference[State]] = {}
        self._digests: dict[str, str] = {}

    def require(self, space: Space) -> None:
        """Load all that the space can ask for, so that missing weights stop the run early."""
        for branch in space.branches:
            name = branch.fixed("model.name")
            domains = section_params("model", branch.domains)
            # The keys of the model's source that this branch sets. The others keep their defaults.
            keys = [key for key in ModelSpec(name).source if key in domains]
            # `boundary_values` are all the values of a choice, but only the two ends of a range.
            for values in product(*(domains[key].boundary_values for key in keys)):
                self._load(ModelSpec(name, dict(zip(keys, values, strict=True))))
        self.fingerprint = sorted(map(self._digest, self._loaded))

    def with_blueprint(self, candidate: Candidate) -> Candidate:
        """Return the candidate with its blueprint, or as it is if its model has no source."""
        key = self._load(candidate.model)
        if key is None:
            return candidate
        blueprint, _ = self._loaded[key]
        return replace(candidate, model=candidate.model.with_blueprint(blueprint))

    def reference(self, candidate: Candidate, put: Put) -> Reference[State] | None:
        """Return a reference to the candidate's published weights, or None if it has none."""
        key = self._load(candidate.model)
        if key is None:
            return None
        _, weights = self._loaded[key]
        # With `model.weights=random`, there is a blueprint but no weights.
        if weights and key not in self._references:
            # In a learner's state, the names of the network's arrays have this prefix.
            self._references[key] = put(prefixed("network", weights))
        return self._references.get(key)

    def digest(self, candidate: Candidate) -> str | None:
        """Return a digest of the candidate's published weights, or None if it has no source."""
        key = self._load(candidate.model)
        return None if key is None else self._digest(key)

    def _digest(self, key: str) -> str:
        if key not in self._digests:
            _, weights = self._loaded[key]
            self._digests[key] = state_digest(weights)
        return self._digests[key]

    def _load(self, model: ModelSpec) -> str | None:
        """Load a model's published weights once, and return their key; None if it has no source."""
        source = model.source
        if not source:
            return None
        key = digest(model.name, source)
        if key not in self._loaded:
            try:
                self._loaded[key] = import_class(model.name).published(**source)
            except (OSError, ValueError, RuntimeError, ImportError) as error:
                raise InputError(
                    f"model.weights={source.get('weights')} cannot be loaded for {model.name}: "
                    f"{error}\nGive a local folder or a reachable hub id, or ask for untrained "
                    "weights with model.weights=random."
                ) from None
            # `unpadded` keeps a batch's padding out of wav2vec 2.0's first layers. A run that began
            # before format 3 trained without it, and its remaining trials must match.
            if self._begun_in_format < 3:
                blueprint, _ = self._loaded[key]
                blueprint.pop("unpadded", None)
        return key
