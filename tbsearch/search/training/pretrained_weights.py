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
from trainables.examples import State


class PretrainedIndex(FileRecord):
    """`pretrained.json`: what a folder of pre-trained weights holds."""

    synthetic: bool
    architectures: list[dict[str, Params]]
    sources: list[str]
    """Digests of the people and the audio that the weights were trained on."""


def weights_file(folder: Path, candidate: Candidate) -> Path:
    return folder / "weights" / f"{digest(architecture(candidate))}.safetensors"


def write_pretrained_weights(
    folder: Path, made: Iterable[tuple[Candidate, State]], corpus: list[Source], synthetic: bool
) -> None:
    architectures = []
    for candidate, weights in made:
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

        `tested` has each fold's test clips by patient.
        """
        if not RunFolder(folder).pretrained.is_file():
            raise InputError(
                f"pretrain.weights={folder} is not a finished tbsearch pretrain folder"
            )
        self.folder = folder
        self.index = PretrainedIndex.read(RunFolder(folder).pretrained)
        self.fingerprint = digest(self.index.to_dict())
        heard = set(self.index.sources)
        known = read_fingerprints(RunFolder(folder)) if near_copies else []
        for fold, patients in enumerate(tested):
            clips = [(name, clip) for name, own in patients.items() for clip in own]
            copies = (
                found_among([clip.acoustic_fingerprint for _, clip in clips], known)
                if known
                else ()
            )
            if shared := sorted(
                {
                    name
                    for n, (name, clip) in enumerate(clips)
                    if n in copies or clip.digests & heard
                }
            ):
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
        differences = [
            [
                f"{section}.{key}={value} (it has {have[section].get(key)})"
                for section, values in wanted.items()
                for key, value in values.items()
                if have[section].get(key) != value
            ]
            for have in self.index.architectures
        ]
        nearest = min(differences, key=len)
        raise InputError(
            f"pretrain.weights={self.folder} has no weights for "
            f"{', '.join(nearest) or 'an architecture that it lists'}. Pin the "
            "space to what was pre-trained, or give pretrain.data= instead."
        )

    def job(self, fold: int, candidate: Candidate) -> None:
        return None

    def keep(self, name: str, weights: State) -> None:
        """Do nothing, since this pretrainer has no jobs."""

    def weights(self, fold: int, candidate: Candidate) -> State:
        return read_state(weights_file(self.folder, candidate))
