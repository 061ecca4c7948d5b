"""Weights from an earlier `tbsearch pretrain`, and the folder that holds them."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from tbsearch.base.files import digest
from tbsearch.base.records import FileRecord
from tbsearch.data.copies.matching import found_among
from tbsearch.errors import InputError
from tbsearch.protocol.candidate import Candidate, Params
from tbsearch.protocol.overlap import Source, digests_of
from tbsearch.results.cohort import read_fingerprints, write_fingerprints
from tbsearch.results.folder import RunFolder
from tbsearch.results.weights import read_state, write_state
from tbsearch.search.training.pretraining import architecture
from trainables.examples import Array, State


class PretrainedIndex(FileRecord):
    """`pretrained.json`: what a folder of pre-trained weights holds."""

    synthetic: bool
    """Whether the weights were trained on synthetic audio."""
    architectures: list[dict[str, Params]]
    """What `architecture` gave for each set of weights: parameters by section, such as `model`."""
    sources: list[str]
    """Digests of the people and the audio that the weights were trained on."""


def weights_file(folder: Path, candidate: Candidate) -> Path:
    return folder / "weights" / f"{digest(architecture(candidate))}.safetensors"


def write_pretrained_weights(
    folder: Path, trained: Iterable[tuple[Candidate, State]], corpus: list[Source], synthetic: bool
) -> None:
    """Write each candidate's weights, and what identifies the `corpus` that they were trained on.

    A later search needs the latter to check that none of its test patients was in the corpus. The
    index is written last, so a folder that has one is finished.
    """
    architectures = []
    for candidate, weights in trained:
        write_state(weights_file(folder, candidate), weights)
        architectures.append(architecture(candidate))
    write_fingerprints(RunFolder(folder), [source.acoustic_fingerprint for source in corpus])
    index = PretrainedIndex(
        synthetic=synthetic, architectures=architectures, sources=sorted(digests_of(corpus))
    )
    index.write(RunFolder(folder).pretrained)


class PretrainedWeights:
    """A `Pretrainer` that reads finished weights from a `tbsearch pretrain` folder."""

    def __init__(
        self, folder: Path, tested: Sequence[dict[str, list[Source]]], near_copies: bool
    ) -> None:
        """Open the folder. Raise `InputError` if its weights were trained on a test patient.

        `tested` has each fold's test clips by patient. With `near_copies`, test audio is also found
        in the corpus where it was encoded anew.
        """
        if not RunFolder(folder).pretrained.is_file():
            raise InputError(
                f"pretrain.weights={folder} is not a finished tbsearch pretrain folder"
            )
        self.folder = folder
        self.index = PretrainedIndex.read(RunFolder(folder).pretrained)
        self.fingerprint = digest(self.index.to_dict())
        corpus_digests = set(self.index.sources)
        corpus_fingerprints = read_fingerprints(RunFolder(folder)) if near_copies else []
        for fold, patients in enumerate(tested):
            shared = _patients_in_corpus(patients, corpus_digests, corpus_fingerprints)
            if shared:
                raise InputError(
                    f"pretrain.weights={folder} was trained on {len(shared)} test patients of "
                    f"outer fold {fold}, or on their audio (such as {shared[0]}). Give "
                    "pretrain.data= instead, which leaves out each fold's test patients."
                )

    def require(self, candidate: Candidate) -> None:
        """Raise `InputError` if the folder has no weights for the candidate's architecture."""
        if weights_file(self.folder, candidate).is_file():
            return
        wanted = architecture(candidate)
        differences = [_differences(wanted, stored) for stored in self.index.architectures]
        # The message lists what differs from the most similar architecture. If nothing does, the
        # index lists this architecture, but its file is missing.
        nearest = min(differences, key=len)
        raise InputError(
            f"pretrain.weights={self.folder} has no weights for "
            f"{', '.join(nearest) or 'an architecture that it lists'}. Pin the "
            "space to what was pre-trained, or give pretrain.data= instead."
        )

    def job(self, fold: int, candidate: Candidate) -> None:
        """Return no job, since the weights are already trained."""
        return None

    def keep(self, name: str, weights: State) -> None:
        """Do nothing, since this pretrainer has no jobs."""

    def weights(self, fold: int, candidate: Candidate) -> State:
        return read_state(weights_file(self.folder, candidate))


def _patients_in_corpus(
    patients: dict[str, list[Source]], digests: set[str], fingerprints: Sequence[Array]
) -> list[str]:
    """Return the sorted names of the patients who are in a corpus, or whose audio is.

    The corpus is given by its `digests` and, to find near copies too, its acoustic `fingerprints`.
    """
    clips: list[tuple[str, Source]] = []
    for name, patient_clips in patients.items():
        clips += [(name, clip) for clip in patient_clips]
    near_copies: set[int] = set()
    if fingerprints:
        near_copies = found_among([clip.acoustic_fingerprint for _, clip in clips], fingerprints)
    names: set[str] = set()
    for position, (name, clip) in enumerate(clips):
        if position in near_copies or clip.digests & digests:
            names.add(name)
    return sorted(names)


def _differences(wanted: Params, stored: dict[str, Params]) -> list[str]:
    """Describe each setting of the `wanted` architecture that a `stored` one does not share."""
    differences: list[str] = []
    for section, values in wanted.items():
        for key, value in values.items():
            stored_value = stored[section].get(key)
            if stored_value != value:
                differences.append(f"{section}.{key}={value} (it has {stored_value})")
    return differences
