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
_SHOWN_PER_CLASS = 3
_MOST_POINTS = 1500


def attention(winner: ExplainedWinner) -> Explanation:
    """Plot the attention weights over the first coughs of a few test patients of each class."""
    from trainables.learners import probing

    network = import_class(winner.model.candidate.model.name)
    winner.require(hasattr(network, "attend"), "bilstm_attention or transformer")
    figure, all_axes = panels(_SHOWN_PER_CLASS, 2, (4.6, 6.4))
    tables = []
    unused = list(all_axes)
    for label, rows in winner.tested.drop_duplicates("patient").groupby("label"):
        for place, (row, clip) in enumerate(rows["clip"].head(_SHOWN_PER_CLASS).items()):
            axes = all_axes[2 * place + label]
            weights = np.mean([probing.attention(each, clip) for each in winner.learners], axis=0)
            times = (np.arange(len(weights)) + 0.5) * winner.features.step
            show_frames(axes, clip, winner.features, cmap="Greys")
            over = axes.twinx()
            over.plot(times, weights, color=COLOURS[1], linewidth=2)
            over.set(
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
    frames = int(np.median(list(map(len, clips))))
    made, scores = zip(
        *(probing.idealised(winner.learners, clips, frames, n) for n in (0, 1)), strict=True
    )
    images = list(made)
    if config.kind == "waveform":
        config = FeatureConfig(sample_rate=rate, window=512, hop=128, size=64)
        for label, clip in enumerate(made):
            file = io.BytesIO()
            soundfile.write(file, 0.9 * clip / np.abs(clip).max(), rate, "PCM_16", format="WAV")
            files[f"{_CLASSES[label].lower()}.wav"] = file.getvalue()
            images[label] = compute(Audio(clip[:, 0].copy(), rate), [(config, ORIGINAL)])[0]

    figure, axes = panels(3, 1, (4.6, 6.8))
    limits = {"vmin": np.min(images), "vmax": np.max(images), "cmap": "magma"}
    for label, image in enumerate(images):
        show_frames(axes[label], image, config, **limits)
        axes[label].set_title(f"{_CLASSES[label]} (score {scores[label]:.2f})")
    reach = np.abs(difference := images[1] - images[0]).max()
    shown = show_frames(axes[2], difference, config, cmap="RdBu_r", vmin=-reach, vmax=reach)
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

    figure, (by_patient, by_class) = panels(2, 1, (4.6, 7.0))
    for number, (_, own) in enumerate(points.groupby("patient")):
        marker = "osv^DPX<>"[number // len(COLOURS) % 9]
        by_patient.plot(own["x"], own["y"], marker, markersize=4, alpha=0.8)
    for label, own in points.groupby("label"):
        style = {"color": (GREY, COLOURS[1])[label], "label": _CLASSES[label]}
        by_class.plot(own["x"], own["y"], "o", markersize=4, alpha=0.8, **style)
    by_patient.set(title="By patient", xticks=[], yticks=[])
    by_class.set(title="By class", xticks=[], yticks=[])
    by_class.legend()
    caption = (
        f"A t-SNE map of what one model of fold {winner.fold} makes of its test audio. Clusters "
        "by patient mean that it hears who is coughing. Distances between clusters mean little."
    )
    return Explanation("Embeddings", caption, figure, points)
