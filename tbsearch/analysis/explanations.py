"""Attention weights, idealised inputs and embedding maps of a winner (Frost 9, Sharan 3.4)."""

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
_CLASS_COLOURS = (GREY, COLOURS[1])
_SHOWN_PER_CLASS = 3
_MOST_POINTS = 1500
_MARKERS = "osv^DPX<>"
_WAV_PEAK = 0.9


def attention(winner: ExplainedWinner) -> Explanation:
    """Plot the attention weights over the first coughs of a few test patients of each class."""
    from trainables.learners import probing

    network = import_class(winner.model.candidate.model.name)
    winner.require(hasattr(network, "attend"), "bilstm_attention or transformer")
    figure, all_axes = panels(rows=_SHOWN_PER_CLASS, columns=2, height=6.4)
    tables = []
    unused = list(all_axes)
    for label, rows in winner.tested.drop_duplicates("patient").groupby("label"):
        shown_clips = rows["clip"].head(_SHOWN_PER_CLASS)
        for index, (row, clip) in enumerate(shown_clips.items()):
            axes = all_axes[2 * index + label]  # Each class has one column of panels.
            by_learner = [probing.attention(learner, clip) for learner in winner.learners]
            weights = np.mean(by_learner, axis=0)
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
    config = winner.features
    winner.require(is_network(spec.name), "a network that scores clips")
    from trainables.learners import probing

    clips = winner.tested["clip"].tolist()
    rate = config.sample_rate
    files = {}
    frames = int(np.median([len(clip) for clip in clips]))
    ideal_inputs = []
    scores = []
    for label in (0, 1):
        ideal_input, score = probing.idealised(winner.learners, clips, frames, label)
        ideal_inputs.append(ideal_input)
        scores.append(score)
    images = list(ideal_inputs)
    if config.kind == "waveform":
        # A waveform is saved as a sound file, and shown as a spectrogram.
        config = FeatureConfig(sample_rate=rate, window=512, hop=128, size=64)
        for label, waveform in enumerate(ideal_inputs):
            file = io.BytesIO()
            samples = _WAV_PEAK * waveform / np.abs(waveform).max()
            soundfile.write(file, samples, rate, subtype="PCM_16", format="WAV")
            files[f"{_CLASSES[label].lower()}.wav"] = file.getvalue()
            audio = Audio(waveform[:, 0].copy(), rate)
            images[label] = compute(audio, [(config, ORIGINAL)])[0]

    figure, axes = panels(rows=3, height=6.8)
    limits = {"vmin": np.min(images), "vmax": np.max(images), "cmap": "magma"}
    for label, image in enumerate(images):
        show_frames(axes[label], image, config, **limits)
        axes[label].set_title(f"{_CLASSES[label]} (score {scores[label]:.2f})")
    difference = images[1] - images[0]
    largest = np.abs(difference).max()
    shown = show_frames(axes[2], difference, config, cmap="RdBu_r", vmin=-largest, vmax=largest)
    axes[2].set_title("Positive less negative")
    figure.colorbar(shown)
    means = {name.lower(): image.mean(axis=0) for name, image in zip(_CLASSES, images, strict=True)}
    caption = (
        f"Inputs made to convince the winner of fold {winner.fold} of each class. They show what "
        "the network responds to, and are not what any cough sounds like."
    )
    table = pd.DataFrame(means).rename_axis("column").reset_index()
    return Explanation("Idealised coughs", caption, figure, table, files)


def embeddings(winner: ExplainedWinner) -> Explanation:
    """Plot a t-SNE map of one model's test embeddings, by patient and by class."""
    from sklearn.manifold import TSNE

    positions = winner.tested["position"].to_numpy()
    clips = winner.tested["clip"].tolist()
    points, clips = winner.task.scored_items(
        winner.inputs.dataset, positions, clips, winner.features.step
    )
    vectors = winner.learners[0].embed(clips)
    winner.require(vectors.shape[1] > 1 and len(points) > 3, "embeddings of four clips or more")
    kept = np.sort(np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS])
    points = points.iloc[kept].reset_index(drop=True)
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
