"""The checks that `tbsearch doctor` makes on a node, and on each of its devices.

A card is a GPU. The driver is the process in which the command was started.
"""

import platform
import shutil
import tempfile
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tbsearch.base.machine import usable_cores, usable_memory
from tbsearch.base.versions import versions
from tbsearch.features.encoders.interface import AudioEncoder
from trainables.devices import (
    CONTEXT_BYTES,
    CardError,
    cuda_problem,
    has_bfloat16,
    room_on_card,
    shows_a_bad_card,
    spoils_the_process,
)
from trainables.learners.rehearsal import FAMILIES, rehearse

_LARGEST_DIFFERENCE = 1e-3
"""How far a card's output may lie from the CPU's.

That is in a network's scores from 0 to 1, or as a share of an encoder's largest output.
"""
_LEAST_DISK_BYTES = 2e9
"""The free space that the temporary folder, where Ray keeps its files, needs for no warning."""
_MOST_HELD_BY_OTHERS = 0.2
"""The share of a card's memory that other programs may hold without a warning."""
_DEFAULT_NOISE_SAMPLES = 16_000
"""The length of the test signal for an encoder that takes any length: a second at 16 kHz."""
_REINSTALL = "Install tbsearch there as on the head, with the same constraints.txt."
"""The advice for a node whose packages are at fault."""
_LEAVE_OUT = (
    "See what nvidia-smi says of it. To leave it out, set CUDA_VISIBLE_DEVICES to the other cards "
    "before Ray starts, or give resources.gpu=0."
)
"""The advice for a card that is at fault."""


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. A search can run despite a `warning`, but not after `failed`."""

    status: Literal["ok", "warning", "failed"]
    text: str


def check_node(drivers_versions: dict[str, str | None]) -> list[Finding]:
    """Describe the machine that this runs on, and compare its packages with the driver's."""
    installed = versions()
    listed = ", ".join(f"{name} {version}" for name, version in installed.items() if version)
    free_bytes = shutil.disk_usage(tempfile.gettempdir()).free
    findings = [
        Finding("ok", f"{platform.system()}, Python {platform.python_version()}, {listed}"),
        Finding("ok", f"{usable_cores()} cores, {usable_memory() / 1e9:.0f} GB of memory"),
    ]
    for name, wanted in drivers_versions.items():
        if not wanted:  # The driver lacks this package too.
            continue
        if not installed[name]:
            findings.append(Finding("failed", f"{name} is not installed. {_REINSTALL}"))
        elif installed[name] != wanted:
            findings.append(Finding("warning", f"The driver has {name} {wanted}. {_REINSTALL}"))
    if free_bytes < _LEAST_DISK_BYTES:
        folder = tempfile.gettempdir()
        text = f"{folder} has only {free_bytes / 1e9:.1f} GB free. Make room for Ray there."
        findings.append(Finding("warning", text))
    return findings


def check_device(gpu: bool, encoder: AudioEncoder | None) -> list[Finding]:
    """Train a small network of each kind as a trial would: on this process's card, or on the CPU.

    On a card that passes, any `encoder` is checked too.
    """
    import torch

    torch.set_num_threads(1)  # By default, a trial has one core.
    if not gpu:
        return _check_networks("cpu")
    try:
        # The findings are listed under the card, which is the "it" of these two messages. A trial
        # whose card torch cannot use is trained on the CPU, so the CPU is checked in that case.
        if problem := cuda_problem():
            return [Finding("warning", f"torch cannot use it. {problem}"), *_check_networks("cpu")]
    except CardError as error:
        return [Finding("warning", f"A search would set it aside. {error}. {_LEAVE_OUT}")]
    findings = [*_describe_card(), *_check_networks("cuda")]
    if encoder and all(finding.status != "failed" for finding in findings):
        findings += _check_encoder(encoder)
    return findings


def _describe_card() -> list[Finding]:
    """Name this process's card, and warn if other programs hold much of its memory."""
    import torch

    card = torch.cuda.get_device_properties(0)  # Ray shows a process only its own card.
    precision = "with" if has_bfloat16("cuda") else "without"
    findings = [
        Finding("ok", f"{card.name}, {card.total_memory / 2**30:.0f} GB, {precision} bfloat16")
    ]
    room, total = room_on_card()
    # `room` leaves out `CONTEXT_BYTES`, which CUDA itself takes on the card for this process.
    held_by_others = 1 - (room + CONTEXT_BYTES) / total
    if held_by_others > _MOST_HELD_BY_OTHERS:
        text = f"Other programs hold {held_by_others:.0%} of its memory. {_LEAVE_OUT}"
        findings.append(Finding("warning", text))
    return findings


def _check_networks(device: str) -> list[Finding]:
    """Briefly train each of the `FAMILIES` of networks on `device`, and report how that went."""
    findings = []
    differences = {}  # For each family that trained: the largest gap from its scores on the CPU.
    not_installed = []
    for name in FAMILIES:
        try:
            differences[name] = rehearse(name, device)
        except ImportError:
            not_installed.append(name)
        except Exception as error:
            remedy = _LEAVE_OUT if device == "cuda" else _REINSTALL
            reason = str(error).partition("\n")[0]
            findings.append(Finding("failed", f"{name} cannot be trained: {reason}. {remedy}"))
            # After such an error, every other family would fail too. `share=1` says that this
            # process has the whole card.
            if spoils_the_process(error) or shows_a_bad_card(error, share=1):
                break
    if not_installed:
        text = f"{', '.join(not_installed)} would need: pip install '.[pretrained]'"
        findings.append(Finding("warning", text))
    subject = f"{len(differences)} families of networks"
    if device != "cpu":
        return [*_compare_with_cpu(differences, subject), *findings]
    if differences:
        return [Finding("ok", f"{subject} train on the CPU"), *findings]
    return findings


def _check_encoder(encoder: AudioEncoder) -> list[Finding]:
    """Check that the encoder gives the same output for noise on the card as on the CPU."""
    samples = encoder.window or _DEFAULT_NOISE_SAMPLES
    noise = np.random.default_rng(0).normal(0, 0.1, samples).astype(np.float32)
    on_cpu = encoder.forward(noise)[-1]  # The output of the last layer.
    try:
        encoder.to("cuda")
        on_card = encoder.forward(noise)[-1]
    except RuntimeError as error:
        reason = str(error).partition("\n")[0]
        return [Finding("failed", f"The encoder cannot be run: {reason}. {_LEAVE_OUT}")]
    difference = float(np.abs(on_card - on_cpu).max() / np.abs(on_cpu).max())
    return _compare_with_cpu({"the encoder": difference}, "The encoder")


def _compare_with_cpu(differences: dict[str, float], subject: str) -> list[Finding]:
    """Return a failure for each output that lies too far from the CPU's, or else one success.

    `differences` has each model's gap from the CPU. `subject` names them all in the success.
    """
    failures = [
        Finding("failed", f"The output of {name} lies {gap:.2g} from the CPU's. {_LEAVE_OUT}")
        for name, gap in differences.items()
        if not gap <= _LARGEST_DIFFERENCE  # Unlike `>`, this also catches NaN.
    ]
    if failures or not differences:
        return failures
    return [Finding("ok", f"{subject}: within {max(differences.values()):.1g} of the CPU")]
