"""What one outer fold's candidates and ensembles cost, and whether they fit the budget."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tbsearch.config.settings import Settings
from tbsearch.costs.cost import FLOAT_BYTES, NODE_BYTES, Cost, Parts
from tbsearch.costs.exportable import export_obstacle, holds_training_rows
from tbsearch.costs.front_ends import (
    feature_shape,
    front_end_parts,
    input_checks_cost,
    resampling_cost,
)
from tbsearch.data.tables.clinical import is_numeric
from tbsearch.features.config import PRECOMPUTED
from tbsearch.protocol.candidate import Candidate, Params
from tbsearch.protocol.partition import Development
from trainables.batches.wccn import DIRECTIONS
from trainables.catalogue import is_network
from trainables.examples import Array

_FILE_BYTES = 12_000
"""The size of what every exported file has: its inputs, metadata, averaging and calibration."""
_FLOAT16_BYTES = 2
_INDEX_BYTES = 8


class FoldCosts:
    """Counts costs from a fold's development rows, their clips' `seconds` and `clinical` cells.

    A model that keeps training rows is counted as keeping all that it could.
    """

    def __init__(
        self,
        development: Development,
        seconds: Array,
        clinical: pd.DataFrame,
        settings: Settings,
        counts_input_checks: bool = True,
    ) -> None:
        self._counts_input_checks = counts_input_checks
        clinical_bytes = sum(_column_bytes(clinical[name]) for name in clinical)
        self._file_cost = Cost(_FILE_BYTES + clinical_bytes)
        self.rate = development.audio_rate
        self.rows = development.rows
        self.seconds = seconds
        self.limits = settings.budget.limits
        rows = development.rows
        self._training_masks = [rows.inner_fold != inner for inner in range(rows.inner_folds)]
        if settings.protocol.refit:
            self._training_masks = [np.ones(len(seconds), bool)]

    def of(self, members: Sequence[Params]) -> Cost | None:
        """Return the cost of a winner with these members; None if one cannot be exported."""
        candidates = [Candidate.from_params(params, self.rate) for params in members]
        parts: Parts = {"file": self._file_cost}
        highest_rate = max(candidate.features.sample_rate for candidate in candidates)
        if self._counts_input_checks:
            parts["input checks"] = input_checks_cost(highest_rate)
        for index, candidate in enumerate(candidates):
            if export_obstacle(candidate):
                return None
            rate = candidate.features.sample_rate
            try:
                parts |= front_end_parts(candidate.features)
            except Exception:
                if candidate.features.kind != "embedding":
                    raise
                return None  # A user's encoder may refuse a second of silence, with any error.
            parts["member", index] = self._member_cost(candidate)
            parts["rate", rate] = resampling_cost(highest_rate, rate)
        return Cost.sum(parts.values())

    def facts(self, members: Sequence[Params]) -> dict[str, float]:
        """Return the `megabytes` and `mflops` of such a winner, if they can be counted."""
        cost = self.of(members)
        return cost.facts() if cost else {}

    def fits(self, members: Sequence[Params]) -> bool:
        """Return whether a winner with these members is known to be within the budget."""
        facts = self.facts(members) if self.limits else {}
        return all(facts.get(key, np.inf) <= limit for key, limit in self.limits.items())

    def _member_cost(self, candidate: Candidate) -> Cost:
        """Return the cost of a member's inner models, or of its one refitted model."""
        spec = candidate.model
        rows, width = feature_shape(candidate.features)
        width = len(spec.columns) or width
        if is_network(spec.name):
            from tbsearch.costs.networks import network_cost

            costs = [network_cost(spec, rows, width)] * len(self._training_masks)
        else:
            costs = [
                self._estimator_cost(candidate, rows, width, training)
                for training in self._training_masks
            ]
        shared = Cost(_INDEX_BYTES * len(spec.columns) + 40 * NODE_BYTES)
        return Cost.sum([shared, *costs])

    def _estimator_cost(self, candidate: Candidate, rows: int, width: int, training: Array) -> Cost:
        """Return the cost of one estimator, fitted on the clips that the mask `training` selects.

        `rows` and `width` are the shape of the features of a clip of one second.
        """
        spec = candidate.model
        vector_bytes = 2 * FLOAT_BYTES * width
        if not holds_training_rows(spec):
            return Cost(vector_bytes + 8 * NODE_BYTES, 3 * rows * width)
        kept_rows = self._training_rows(candidate, training)
        value_bytes = FLOAT_BYTES
        if spec.name == "ridge":  # It keeps its rows in half precision.
            kept_rows = min(kept_rows, spec.argument("landmarks"))
            value_bytes = _FLOAT16_BYTES
        row_bytes = value_bytes * width + FLOAT_BYTES
        size = vector_bytes + kept_rows * row_bytes + 25 * NODE_BYTES
        directions = self._wccn_directions(candidate, width, training)
        if directions:
            # A linear model needs no room for the directions, which are folded into its weights.
            size += _FLOAT16_BYTES * directions * width + 8 * NODE_BYTES
        return Cost(size, 2 * rows * width * (kept_rows + 2 + 2 * directions))

    def _wccn_directions(self, candidate: Candidate, width: int, training: Array) -> int:
        """Return at most how many directions `train.wccn` shrinks."""
        if not candidate.model.recipe.wccn:
            return 0
        patients = self.rows.patients[training & self.rows.of_sound(candidate.sound)]
        clips = len(patients) * len(candidate.augment.copies())
        return min(DIRECTIONS, width, clips - len(np.unique(patients)))

    def _training_rows(self, candidate: Candidate, training: Array) -> int:
        """Return at most how many rows an estimator is fitted on."""
        recipe = candidate.model.recipe
        features = candidate.features
        training = training & self.rows.of_sound(candidate.sound)
        count = 0
        rows_per_second = feature_shape(features)[0]
        for version, positives_only in candidate.augment.copies():
            copied = training & (self.rows.labels == 1) if positives_only else training
            seconds = self.seconds[copied]
            if recipe.per_patient:
                count += len(np.unique(self.rows.exam_numbers[copied]))
            elif features.pool != "none" or features.kind == PRECOMPUTED:
                count += len(seconds) * features.segments
            elif features.seconds:
                count += len(seconds) * rows_per_second
            else:
                frame_rate = rows_per_second + 2.0
                if features.kind != "embedding":  # `features.step` does not apply to an encoder.
                    frame_rate = max(frame_rate, 1 / features.step)
                count += int(np.ceil(seconds / version.speed * frame_rate + 1).sum())
        return min(count, recipe.max_rows or count)


def _column_bytes(cells: pd.Series) -> int:
    """Return what fusion stores for a clinical column: its nodes, warnings and categories."""
    categories = [] if is_numeric(cells) else sorted(set(cells))
    return 30 * NODE_BYTES + FLOAT_BYTES * len(categories) + 2 * len(json.dumps(categories))
