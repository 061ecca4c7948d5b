"""The keys of `tbsearch export`, which can be read without ONNX's packages."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

from tbsearch.config.options import parse
from tbsearch.config.settings import DataSettings, FoldChoice, Section, SiteChoice, Threshold
from tbsearch.errors import InputError


class ExportOptions(Section):
    """The keys of `tbsearch export`, which docs/export.md describes.

    `data` and `encoder` say where the run's data and its encoder's weights are, if they have moved.
    """

    out: Path
    fold: FoldChoice = None
    site: SiteChoice = None
    threshold: Threshold | None = None
    precision: Literal["float32", "int8"] = "float32"
    data: DataSettings = DataSettings()
    encoder: Path | None = None


def parse_export_options(keys: dict[str, Any]) -> ExportOptions:
    """Check the keys, and that the packages which an export needs are installed."""
    if not (find_spec("onnx") and find_spec("onnxruntime")):
        raise InputError("Exporting needs tbsearch's `export` extra, which is not installed")
    options = parse(ExportOptions, keys)
    # The data must be read just as the run read it, so every other `data.*` key must be unset.
    paths = options.data.model_dump(include={"manifest", "labels", "embeddings"})
    if options.data != DataSettings(**paths):
        raise InputError(
            "data=, data.labels= and data.embeddings= may say where the run's files are; the rest "
            "is the run's"
        )
    if options.out.suffix.lower() != ".onnx":
        raise InputError(f"out={options.out}: its name must end in .onnx")
    return options
