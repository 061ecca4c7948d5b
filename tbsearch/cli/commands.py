"""One function per command. Each takes its positional words and keys, and the terminal."""

import shlex
from pathlib import Path

from tbsearch.cli import views
from tbsearch.cli.terminal import Terminal
from tbsearch.config.options import parse
from tbsearch.config.settings import LEVELS, UiSettings
from tbsearch.errors import InputError, SearchError, pluralize, suggest
from tbsearch.spaces.shipped import DEFAULT_SPACE, find_space, shipped_spaces

# Each command imports its work only when it runs, since torch, pandas and Ray are slow to load.
# Some check their keys first, so that a mistake is reported without that wait.

Keys = dict[str, str]
"""The `key=value` words of the command line, with each value still as text."""


def run(words: list[str], keys: Keys, terminal: Terminal) -> None:
    keys.setdefault("space", DEFAULT_SPACE)
    space = _pop_space(keys)
    from tbsearch.workflow.search import run_search

    views.show_result(run_search(space, keys, terminal), terminal)


def pretrain(words: list[str], keys: Keys, terminal: Terminal) -> None:
    space = _pop_space(keys)
    from tbsearch.workflow.pretrain import run_pretraining

    views.show_result(run_pretraining(space, keys, terminal), terminal)


def resume(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.workflow.resume import resume_job

    result = resume_job(_path(words[0]), keys, terminal)
    views.show_result(result, terminal)


def status(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.results.status import status

    views.show_status(status(_path(words[0])), terminal)


def doctor(words: list[str], keys: Keys, terminal: Terminal) -> None:
    keys.setdefault("space", DEFAULT_SPACE)
    space = _pop_space(keys)
    from tbsearch.workflow.doctor import doctor

    failures = 0
    for place, findings in doctor(space, keys, terminal).items():
        terminal.note(f"\nOn {place}:")
        for finding in findings:
            terminal.note(f"  {finding.status:9}{finding.text}")
            if finding.status == "failed":
                failures += 1
    if failures:
        raise SearchError(f"{pluralize(failures, 'check')} failed")
    terminal.note("\nA search can run here.")


def spaces(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.base.files import read_text
    from tbsearch.spaces.yaml_reader import parse_yaml

    if words:
        print(read_text(find_space(words[0])), end="")
        return
    for name, path in shipped_spaces().items():
        description = parse_yaml(read_text(path), path)["description"]
        print(f"{name:18}{description}")
    print("\ntbsearch spaces NAME shows one; save it to a file to make your own.")


def import_(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.data.importers.importing import ImportOptions, import_dataset

    kind = words[0]
    folder = _path(words[1])
    options = parse(ImportOptions, _require_out(keys))
    table = import_dataset(kind, folder, options, terminal)
    data_keys = [f"data={shlex.quote(keys['out'])}"]
    # An importer names its columns of visits, devices and kinds of sound after their keys.
    data_keys += [f"data.{level}={level}" for level in LEVELS if level in table]
    terminal.note(f"Next: tbsearch check {' '.join(data_keys)}")
    terminal.note(f"Then: tbsearch run {' '.join(data_keys)}")


def check(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.apply.check import CheckOptions, check
    from tbsearch.cli.check_view import show_check

    options = parse(CheckOptions, keys)
    outcome = check(options, terminal)
    show_check(outcome, options.out, terminal)
    # With `out=`, the good rows were written and the job is done. Without it, the command fails if
    # a run would, so that its exit code says whether the data is usable.
    if options.out:
        return
    # `refuse` marks the dropped rows that would stop a run, as against those of poor quality.
    if faulty := outcome.dropped["refuse"].sum():
        raise InputError(f"A run would be refused for the faults in {pluralize(faulty, 'row')}")
    if outcome.refusal:
        raise InputError(f"A run would be refused. {outcome.refusal}")


def segment(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.apply.segment import SegmentOptions, segment

    segment(parse(SegmentOptions, _require_out(keys)), terminal)
    terminal.note(f"Manifest: {keys['out']}")


def predict(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.apply.predict import PredictOptions, predict

    prediction = predict(parse(PredictOptions, _require_out(keys)), terminal)
    views.show_prediction(prediction, keys, terminal)


def adapt(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.apply.adapt import AdaptOptions, adapt

    adapted = adapt(parse(AdaptOptions, keys), terminal)
    views.show_adaptation(adapted, terminal)


def export(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.exporting.options import parse_export_options

    options = parse_export_options(_require_out(keys))
    from tbsearch.exporting.export import export

    exported = export(_path(words[0]), options, terminal)
    terminal.note("\n".join(exported.summary))
    terminal.note(
        f"Model: {views.shell_path(exported.path)}, for audio at {exported.sample_rate} Hz"
    )
    terminal.note(f"Model card: {views.shell_path(exported.card)}")


def report(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.analysis.finished import report

    path = report(_path(words[0]), keys, terminal)
    terminal.note(f"Report: {views.shell_path(path)}")


def compare(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.reporting.comparison import CompareOptions, compare

    paths = [_path(word) for word in words]
    comparison = compare(paths, parse(CompareOptions, keys))
    terminal.show(comparison.table)
    for warning in comparison.warnings:
        terminal.warn(warning)


def audit(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.analysis.audit import audit
    from tbsearch.reporting.audits import audit_table

    # The words are the kind of audit and the run folder.
    record = audit(words[0], _path(words[1]), keys, terminal)
    terminal.show(audit_table(record))


def explain(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.analysis.explain import explain

    # The words are the kind of explanation and the run folder.
    folder = explain(words[0], _path(words[1]), keys, terminal)
    terminal.note(f"It is in the report, and in {views.shell_path(folder)}")


def ui(words: list[str], keys: Keys, terminal: Terminal) -> None:
    from tbsearch.cli.ui import serve

    serve(parse(UiSettings, keys).port)


def _path(word: str) -> Path:
    return Path(word).expanduser()


def _require_out(keys: Keys) -> Keys:
    # A Python caller can take a result as a value, but the command line needs a file for it.
    if "out" not in keys:
        raise InputError("out=FILE is missing")
    return keys


def _pop_space(keys: Keys) -> Path:
    if "space" not in keys:  # Nothing is near an empty name, so `suggest` lists every space.
        raise InputError(f"space=NAME is missing. {suggest('', shipped_spaces())}")
    return find_space(keys.pop("space"))
