"""Which frequencies a winner uses: the bands of a forward search, and SincNet's filters.

A forward search adds one feature column at each step, the one that helps most. SincNet is a network
whose first layer is band-pass filters with learnt cut-offs.
"""

import numpy as np
import pandas as pd

from tbsearch.analysis.explained_winner import ExplainedWinner, Explanation
from tbsearch.errors import InputError
from tbsearch.reporting.drawing import COLOURS, GREY, panels

_STEPS_NUMBERED = 3
"""How many of a forward search's first choices have their step written above them."""
_RESPONSES_SHOWN = 6
"""How many filters have their frequency response drawn."""
_FFT_SIZE = 4096
"""The length to which a filter is padded with zeros, so that its response is a smooth curve."""


def bands(explained: ExplainedWinner) -> Explanation:
    """Plot the feature columns that forward search kept in each fold."""
    winners = explained.result.folder.read_winners()
    rows = []
    for winner in winners:
        for step, feature in enumerate(winner.features or (), start=1):
            rows.append({"outer_fold": winner.outer_fold, "step": step, **feature.to_dict()})
    table = pd.DataFrame(rows)
    if table.empty:
        raise InputError("This needs a forward search, such as space=sfs_logistic")
    figure, (axes,) = panels(height=1.4 + 0.55 * len(winners))
    # Columns that are not all frequency bands, such as MFCCs, are drawn by their numbers.
    in_hertz = "hz" in table and table["hz"].notna().all()
    for row in table.itertuples():
        if in_hertz:
            low = row.low_hz
            high = row.high_hz
        else:
            low = row.column - 0.5
            high = row.column + 0.5
        # The opacity is 1 at the first step, and falls towards 0.25 at later ones.
        shade = 0.25 + 0.75 / row.step**0.7
        axes.barh(
            row.outer_fold, width=high - low, height=0.5, left=low, color=COLOURS[0], alpha=shade
        )
        if row.step <= _STEPS_NUMBERED:
            # The step's number goes just above its bar, which reaches 0.25 to each side.
            axes.text((low + high) / 2, row.outer_fold - 0.28, row.step, ha="center", fontsize=9)
    axes.set_yticks(range(len(winners)), [f"Fold {n}" for n in range(len(winners))])
    # The limits are reversed to put fold 0 at the top, with room for the numbers above it.
    axes.set(ylim=(len(winners) - 0.5, -0.7), xlabel="Hz" if in_hertz else "Feature column")
    # Half the sample rate is the highest frequency in the audio.
    axes.set_xlim(0, explained.features.sample_rate / 2 if in_hertz else None)
    caption = (
        "What forward search kept in each fold. Earlier choices are darker, and the first three "
        "are numbered. Trust a band only if the folds agree on it."
    )
    return Explanation("Chosen bands", caption, figure, table)


def filters(explained: ExplainedWinner) -> Explanation:
    """Plot some of SincNet's learnt filters, and how far all the cut-offs moved."""
    model = explained.model.candidate.model
    explained.require(model.name == "sincnet", "sincnet")
    from trainables.networks.sincnet import SAMPLE_RATE, SincFilters

    # These are the filters of the first inner fold's model. Without gradients, their tensors can be
    # read as NumPy arrays.
    learnt = explained.learners[0].network.filters.requires_grad_(False)
    # New filters on the same frequency scale show where training began. SincNet's default scale is
    # that of equivalent rectangular bandwidths (ERB).
    scale = model.params.get("scale", "erb")
    initial = SincFilters(len(learnt.low), scale).requires_grad_(False)
    cutoffs = np.column_stack([*learnt.cutoffs(), *initial.cutoffs()])
    table = pd.DataFrame(
        cutoffs, columns=["low_hz", "high_hz", "initial_low_hz", "initial_high_hz"]
    )

    figure, (responses, moves) = panels(rows=2, height=6.4)
    hertz = np.fft.rfftfreq(_FFT_SIZE, 1 / SAMPLE_RATE)
    # Calling the layer gives filters x taps, so `gains` is filters x frequencies.
    gains = np.abs(np.fft.rfft(learnt().numpy(), _FFT_SIZE))
    evenly_spaced = np.linspace(0, len(gains) - 1, _RESPONSES_SHOWN).round().astype(int)
    # With few filters, an index can repeat. The legend counts filters from 1.
    for index in np.unique(evenly_spaced):
        responses.plot(hertz, gains[index] / gains[index].max(), label=f"Filter {index + 1}")
    responses.set(xlabel="Hz", ylabel="Relative gain")
    for side in ("low", "high"):
        start = table[f"initial_{side}_hz"]
        colour = GREY if side == "low" else "black"
        moves.plot(
            start,
            table[f"{side}_hz"] - start,
            ".",
            color=colour,
            label=f"{side.capitalize()} cut-off",
        )
    moves.set(xlabel="Initial cut-off in Hz", ylabel="Change in Hz")
    figure.legend(loc="outside lower center", ncols=3)
    caption = (
        f"Some of the band-pass filters of one model of fold {explained.fold}, and how far all "
        "moved."
    )
    return Explanation("Learnt filters", caption, figure, table.rename_axis("filter").reset_index())
