"""Tells the audio files in a folder from the others."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from tbsearch.data.audio.containers import AudioError, CutShortError
from tbsearch.data.audio.decoding import blocks
from tbsearch.errors import pluralize

AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".webm", ".m4a", ".aac"),
    *(".3gp", ".3gpp", ".3ga", ".amr", ".caf", ".aif", ".aiff", ".wma", ".weba", ".mka"),
)
_OTHER_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".xlsx", ".parquet", ".textgrid")
"""The tables and marks that often lie beside audio. No attempt is made to decode them."""
_MOST_CHARACTERS = 300
"""The length at which a warning's list of suffixes is cut off."""


def is_audio(file: Path) -> bool:
    """Return whether a file plays, or is audio by its name or header and has a fault to report."""
    suffix = file.suffix.lower()
    if suffix in AUDIO_SUFFIXES:
        return True
    if suffix in _OTHER_SUFFIXES:
        return False
    try:
        with file.open("rb") as opened:
            next(blocks(opened))  # This raises unless the first block can be decoded.
    except (OSError, AudioError) as error:
        # A file that is cut short had the header of audio, so it is kept for its fault to be named.
        return isinstance(error, CutShortError)
    return True


def not_audio_warnings(files: Sequence[Path], audio: Sequence[Path]) -> list[str]:
    """Return a warning that counts the files that are not audio, if there are any."""
    others = Counter(file.suffix.lower() or "no suffix" for file in set(files) - set(audio))
    if not others:
        return []
    kinds = ", ".join(f"{count:,} with {suffix}" for suffix, count in sorted(others.items()))
    left_out = pluralize(others.total(), "file")
    return [f"Left out {left_out} with no playable audio: {kinds[:_MOST_CHARACTERS]}."]
