import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import yaml

from tbsearch.config.settings import DataSettings, SyntheticSettings
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import load_dataset
from tbsearch.data.marks.marked_dataset import load_marked_dataset
from tbsearch.data.synthetic import synthetic_manifest
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import FeatureConfig
from tbsearch.features.extraction import Extractor
from trainables.examples import Examples

ROOT = Path(__file__).parents[1]
REAL_DATA = ROOT.parent / "shared" / "data"
needs_real_data = pytest.mark.skipif(
    not REAL_DATA.is_dir(), reason="the real cough audio in ../shared/data is absent"
)
COMMAND = [sys.executable, "-m", "tbsearch"]
SMALL_FEATURES = {"kind": "mel", "sample_rate": 16000, "window": 512, "hop": 512, "size": 12}
POOLED = SMALL_FEATURES | {"pool": "mean"}
QUICK = {
    "search.parallel": 1,
    "mlflow.enabled": False,
    "report.enabled": False,
    "protocol.bootstrap": 100,
}
"""A second worker would cost more to start than it saves."""


def make_cohort(folder, seed=0, marked=False, **cohort):
    """Its peaks are as in the cohorts on which the stored runs of earlier formats were made."""
    settings = SyntheticSettings(**{"equal_peaks": False} | cohort)
    return synthetic_manifest(folder, settings, seed, marked)


def open_dataset(manifest, cache="cache", marked=False, **keys):
    options = DataSettings(**keys)
    rows = read_manifest(Path(manifest), None if marked else True, not marked, options)
    load = load_marked_dataset if marked else load_dataset
    return load(rows, ArrayCache(Path(cache), 1e9), False, options=options)


def read_rows(manifest):
    """A manifest's cells, with paths that work from anywhere."""
    rows = pd.read_csv(manifest, dtype=str, keep_default_na=False)
    for column in {"path", "events"} & set(rows):
        rows[column] = [path and str(manifest.parent / path) for path in rows[column]]
    return rows


def write_rows(rows, name="manifest.csv"):
    rows.to_csv(name, index=False)
    return Path(name).absolute()


def write_noise(name, seed=0, seconds=0.1, rate=16000, **options):
    samples = np.random.default_rng(seed).normal(0, 0.1, round(seconds * rate))
    soundfile.write(name, samples, rate, **options)
    return Path(name).absolute()


def write_space(name="space.yaml", **sections):
    Path(name).write_text(yaml.safe_dump(sections, sort_keys=False))
    return Path(name).absolute()


def random_examples(count=24, width=6, lengths=(1, 20), seed=0):
    """Positive clips are higher in their first feature."""
    rng = np.random.default_rng(seed)
    labels = np.arange(count) % 2
    clips = [rng.normal(size=(rng.integers(*lengths), width)).astype(np.float32) for _ in labels]
    for clip, label in zip(clips, labels, strict=True):
        clip[:, 0] += label
    return Examples(clips, labels, np.arange(count) % 12)


def command(*words, prefix=(), **options):
    return subprocess.run(
        [*prefix, *COMMAND, *map(str, words)],
        capture_output=True,
        text=True,
        timeout=600,
        **options,
    )


def pooled_features(manifest):
    dataset = open_dataset(manifest)
    extractor = Extractor(dataset.clips, ArrayCache(Path("cache"), 1e9))
    return dataset.rows, np.concatenate(extractor.features((FeatureConfig(**POOLED), ORIGINAL)))
