"""What one outer fold's candidates and ensembles cost, and whether they fit the budget.

A winner is an ensemble of one or more members. A member is one candidate, with a model for each
inner fold or a single refitted one. Each multiple of `NODE_BYTES` is an allowance for the ONNX
operators of a part.
"""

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
"""The size of the number of one column that a model reads, as an int64."""


class FoldCosts:
    """Counts the costs of winners in one outer fold, before they are trained.

    `seconds` is the length of each of the fold's development clips, and `clinical` has the clinical
    columns that are fused with the audio score. A model that keeps training rows is counted as
    keeping all that it could.

    `counts_input_checks` says whether to count the exported file's checks of its input, on which
    its warnings rest. It is false for a detector, and for a run begun in a format that did not
    count them.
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
        # Each of a member's models has a mask of the development clips that it is trained on.
        self._training_masks = [
            self.rows.inner_fold != inner for inner in range(self.rows.inner_folds)
        ]
        if settings.protocol.refit:
            self._training_masks = [np.ones(len(seconds), bool)]

    def of(self, members: Sequence[Params]) -> Cost | None:
        """Return the cost of a winner with these members; None if one cannot be exported."""
        candidates = [Candidate.from_params(params, self.rate) for params in members]
        parts: Parts = {"file": self._file_cost}
        # The file takes audio at the highest rate that a member needs, and resamples it for the
        # others.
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
        """Return whether a winner with these members is known to be within the budget.

        Without a budget, every winner fits. With one, a winner whose cost cannot be counted does
        not.
        """
        if not self.limits:
            return True
        facts = self.facts(members)
        return all(facts.get(key, np.inf) <= limit for key, limit in self.limits.items())

    def _member_cost(self, candidate: Candidate) -> Cost:
        """Return the cost of a member's inner models, or of its one refitted model."""
        spec = candidate.model
        rows, width = feature_shape(candidate.features)
        # A model with no `columns` reads all the features.
        width = len(spec.columns) or width
        if is_network(spec.name):
            # This loads torch, which a search of estimators does without.
            from tbsearch.costs.networks import network_cost

            costs = [network_cost(spec, rows, width)] * len(self._training_masks)
        else:
            costs = [
                self._estimator_cost(candidate, rows, width, training)
                for training in self._training_masks
            ]
        # A member's models have in common the list of their columns, and some nodes.
        shared = Cost(_INDEX_BYTES * len(spec.columns) + 40 * NODE_BYTES)
        return Cost.sum([shared, *costs])

    def _estimator_cost(self, candidate: Candidate, rows: int, width: int, training: Array) -> Cost:
        """Return the cost of one estimator, fitted on the clips that the mask `training` selects.

        `rows` and `width` are the shape of the features of a clip of one second.
        """
        spec = candidate.model
        # Every estimator stores two vectors: a shift for each feature, and a gain or weight for
        # each.
        vector_bytes = 2 * FLOAT_BYTES * width
        if not holds_training_rows(spec):
            # A linear model takes three operations for each value: a shift, a product and a sum.
            # Any directions of `train.wccn` are folded into its weights, and cost nothing.
            return Cost(vector_bytes + 8 * NODE_BYTES, 3 * rows * width)
        kept_rows = self._training_rows(candidate, training)
        value_bytes = FLOAT_BYTES
        if spec.name == "ridge":  # It keeps its rows in half precision.
            kept_rows = min(kept_rows, spec.argument("landmarks"))
            value_bytes = _FLOAT16_BYTES
        # Each kept row has its features, and one coefficient or label.
        row_bytes = value_bytes * width + FLOAT_BYTES
        size = vector_bytes + kept_rows * row_bytes + 25 * NODE_BYTES
        directions = self._wccn_directions(candidate, width, training)
        if directions:
            size += _FLOAT16_BYTES * directions * width + 8 * NODE_BYTES
        # A dot product of `width` values takes 2 x `width` operations. An input row needs one with
        # each kept row, as much as two for its scaling and its squared length, and two with each
        # direction: one to measure its component, and one to remove it.
        return Cost(size, 2 * rows * width * (kept_rows + 2 + 2 * directions))

    def _wccn_directions(self, candidate: Candidate, width: int, training: Array) -> int:
        """Return at most how many directions `train.wccn` shrinks.

        Those are the directions of feature space in which one patient's clips differ most.
        """
        if not candidate.model.recipe.wccn:
            return 0
        patients = self.rows.patients[training & self.rows.of_sound(candidate.sound)]
        clips = len(patients) * len(candidate.augment.copies())
        # A patient's n clips differ from their mean in at most n - 1 directions.
        return min(DIRECTIONS, width, clips - len(np.unique(patients)))

    def _training_rows(self, candidate: Candidate, training: Array) -> int:
        """Return at most how many rows an estimator gets from the clips in the mask `training`."""
        recipe = candidate.model.recipe
        features = candidate.features
        # A candidate trains only on its own kind of sound.
        training = training & self.rows.of_sound(candidate.sound)
        count = 0
        rows_per_second = feature_shape(features)[0]
        # Each version is the original clips or one augmented copy of them, and adds its own rows.
        for version, positives_only in candidate.augment.copies():
            copied = training & (self.rows.labels == 1) if positives_only else training
            seconds = self.seconds[copied]
            if recipe.per_patient:
                count += len(np.unique(self.rows.exam_numbers[copied]))
            elif features.pool != "none" or features.kind == PRECOMPUTED:
                # Each segment of a clip gives one row.
                count += len(seconds) * features.segments
            elif features.seconds:
                # All clips are brought to one length, so each has as many rows as a clip of one
                # second.
                count += len(seconds) * rows_per_second
            else:
                # Each frame is a row. The count must be an upper bound, so it has margins: 2 more
                # frames a second than one second gave, and 1 more frame a clip. A copy that is
                # played faster is shorter.
                frame_rate = rows_per_second + 2.0
                # At least one frame is allowed for each step, but an encoder has steps of its own.
                if features.kind != "embedding":
                    frame_rate = max(frame_rate, 1 / features.step)
                count += int(np.ceil(seconds / version.speed * frame_rate + 1).sum())
        return min(count, recipe.max_rows or count)


def _column_bytes(cells: pd.Series) -> int:
    """Return what fusion stores for a clinical column: its nodes, warnings and categories."""
    categories = [] if is_numeric(cells) else sorted(set(cells))
    # Each category has one coefficient, and is allowed room for its name twice.
    return 30 * NODE_BYTES + FLOAT_BYTES * len(categories) + 2 * len(json.dumps(categories))
