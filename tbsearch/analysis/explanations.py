"""Attention weights, idealised inputs and embedding maps of a winner.

The first two follow chapter 9 of Frost (2023), and the maps follow section 3.4 of Sharan (2023).
`probing` and t-SNE are imported only when needed, since torch and scikit-learn load slowly.
"""

import io

import numpy as np
import pandas as pd
import soundfile

from tbsearch.analysis.explained_winner import ExplainedWinner, Explanation, show_frames
from tbsearch.data.audio.decoding import Audio
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import FeatureConfig
from tbsearch.features.frontends import compute
from tbsearch.reporting.drawing import COLOURS, GREY, panels
from trainables.catalogue import import_class, is_network

_CLASSES = ("Negative", "Positive")
"""The name of each class, at the index of its label."""
_CLASS_COLOURS = (GREY, COLOURS[1])
_SHOWN_PER_CLASS = 3
"""How many patients of each class the plot of attention shows."""
_MOST_POINTS = 1500
"""A map of more clips or frames than this shows a random sample of them."""
_MARKERS = "osv^DPX<>"
"""Matplotlib's codes for the shapes of points, which tell apart patients of one colour."""
_WAV_PEAK = 0.9
"""The peak to which a saved waveform is scaled, a little below the full scale of 1."""


def attention(winner: ExplainedWinner) -> Explanation:
    """Plot the attention weights over the first cough of a few test patients of each class."""
    from trainables.learners import probing

    network = import_class(winner.model.candidate.model.name)
    winner.require(hasattr(network, "attend"), "bilstm_attention or transformer")
    figure, all_axes = panels(rows=_SHOWN_PER_CLASS, columns=2, height=6.4)
    tables = []
    # Panels that stay empty, because a class has too few patients, are removed at the end.
    unused = list(all_axes)
    for label, rows in winner.tested.drop_duplicates("patient").groupby("label"):
        shown_clips = rows["clip"].head(_SHOWN_PER_CLASS)
        for index, (row, clip) in enumerate(shown_clips.items()):
            axes = all_axes[2 * index + label]  # Each class has one column of panels.
            by_learner = [probing.attention(learner, clip) for learner in winner.learners]
            # One weight for each frame, averaged over the inner folds' models.
            weights = np.mean(by_learner, axis=0)
            # The 0.5 puts each weight at the middle of its frame in the image.
            times = (np.arange(len(weights)) + 0.5) * winner.features.step
            show_frames(axes, clip, winner.features, cmap="Greys")
            overlay = axes.twinx()
            overlay.plot(times, weights, color=COLOURS[1], linewidth=2)
            overlay.set(
                ylim=(0, 1.1 * weights.max()), yticks=[], title=f"{_CLASSES[label]}, row {row}"
            )
            tables.append(
                pd.DataFrame({"row": row, "label": label, "time": times, "weight": weights})
            )
            unused.remove(axes)
    for axes in unused:
        axes.remove()
    caption = (
        f"The first coughs of some test patients of fold {winner.fold}. The line is the weight "
        "that the network gives each instant, from 0 at the bottom."
    )
    return Explanation("Attention", caption, figure, pd.concat(tables))


def idealised(winner: ExplainedWinner) -> Explanation:
    """Plot the inputs that are optimised to convince the network of each class."""
    spec = winner.model.candidate.model
    winner.require(is_network(spec.name), "a network that scores clips")
    from trainables.learners import probing

    clips = winner.tested["clip"].tolist()
    rate = winner.features.sample_rate
    files = {}
    # An idealised input is as long as the median test clip.
    frames = int(np.median([len(clip) for clip in clips]))
    ideal_inputs = []
    scores = []
    for label in (0, 1):
        ideal_input, score = probing.idealised(winner.learners, clips, frames, label)
        ideal_inputs.append(ideal_input)
        scores.append(score)
    images = list(ideal_inputs)
    image_config = winner.features
    if winner.features.kind == "waveform":
        # A waveform is saved as a sound file, and shown as a spectrogram of 64 mel bands.
        image_config = FeatureConfig(sample_rate=rate, window=512, hop=128, size=64)
        for label, waveform in enumerate(ideal_inputs):
            file = io.BytesIO()
            samples = _WAV_PEAK * waveform / np.abs(waveform).max()
            soundfile.write(file, samples, rate, subtype="PCM_16", format="WAV")
            files[f"{_CLASSES[label].lower()}.wav"] = file.getvalue()
            # The waveform is samples x 1. `compute` returns a result for each pair of a
            # configuration and an alteration of the audio, and `ORIGINAL` alters nothing.
            audio = Audio(waveform[:, 0], rate)
            images[label] = compute(audio, [(image_config, ORIGINAL)])[0]

    figure, axes = panels(rows=3, height=6.8)
    # Both classes share one colour scale, so that they can be compared.
    limits = {"vmin": np.min(images), "vmax": np.max(images), "cmap": "magma"}
    for label, image in enumerate(images):
        show_frames(axes[label], image, image_config, **limits)
        axes[label].set_title(f"{_CLASSES[label]} (score {scores[label]:.2f})")
    difference = images[1] - images[0]
    # Limits of equal size put a difference of 0 at the white middle of the scale.
    largest = np.abs(difference).max()
    shown = show_frames(
        axes[2], difference, image_config, cmap="RdBu_r", vmin=-largest, vmax=largest
    )
    axes[2].set_title("Positive less negative")
    figure.colorbar(shown)
    # The table has each feature column's mean over time, for each class.
    means = {name.lower(): image.mean(axis=0) for name, image in zip(_CLASSES, images, strict=True)}
    caption = (
        f"Inputs made to convince the winner of fold {winner.fold} of each class. They show what "
        "the network responds to, and are not what any cough sounds like."
    )
    table = pd.DataFrame(means).rename_axis("column").reset_index()
    return Explanation("Idealised coughs", caption, figure, table, files)


def embeddings(winner: ExplainedWinner) -> Explanation:
    """Plot a t-SNE map of one model's test embeddings, by patient and by class.

    An embedding is the vector from which the model makes a score. t-SNE places such vectors in a
    plane so that similar ones lie together.
    """
    from sklearn.manifold import TSNE

    positions = winner.tested["position"].to_numpy()
    clips = winner.tested["clip"].tolist()
    # `points` has a row for each clip or, for a detector, for each frame. A detector's clips come
    # back shortened, to limit the number of frames.
    points, clips = winner.task.scored_items(
        winner.inputs.dataset, positions, clips, winner.features.step
    )
    vectors = winner.learners[0].embed(clips)
    winner.require(vectors.shape[1] > 1, "embeddings of two numbers or more")
    winner.require(len(points) > 3, "embeddings of four clips or more")
    kept = np.sort(np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS])
    points = points.iloc[kept].reset_index(drop=True)
    # The perplexity is about how many neighbours a point has, and 30 is the default. t-SNE looks at
    # three times that many, so it is lowered where there are too few other points.
    mapper = TSNE(perplexity=min(30, (len(kept) - 1) / 3), random_state=0)
    points[["x", "y"]] = mapper.fit_transform(vectors[kept])

    figure, (by_patient, by_class) = panels(rows=2, height=7.0)
    for number, (_, patient_points) in enumerate(points.groupby("patient")):
        # The marker changes each time that the colours start again.
        colour_cycle = number // len(COLOURS)
        marker = _MARKERS[colour_cycle % len(_MARKERS)]
        by_patient.plot(patient_points["x"], patient_points["y"], marker, markersize=4, alpha=0.8)
    for label, class_points in points.groupby("label"):
        style = {"color": _CLASS_COLOURS[label], "label": _CLASSES[label]}
        by_class.plot(class_points["x"], class_points["y"], "o", markersize=4, alpha=0.8, **style)
    by_patient.set(title="By patient", xticks=[], yticks=[])
    by_class.set(title="By class", xticks=[], yticks=[])
    by_class.legend()
    caption = (
        f"A t-SNE map of what one model of fold {winner.fold} makes of its test audio. Clusters "
        "by patient mean that it hears who is coughing. Distances between clusters mean little."
    )
    return Explanation("Embeddings", caption, figure, points)
