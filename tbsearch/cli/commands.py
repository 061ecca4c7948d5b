"""One function per command, each taking the words after its name."""

from pathlib import Path

from tbsearch.errors import InputError, suggest
from tbsearch.search.shipped import find_space, shipped_spaces


def run(words: list[str]) -> None:
    space, keys = _space_and_keys(words)

    from tbsearch.cli.results_view import show_result
    from tbsearch.cli.terminal import Terminal
    from tbsearch.workflow.search import run_search

    with Terminal() as terminal:
        result = run_search(space, keys, terminal)
    show_result(result, terminal.console)


def pretrain(words: list[str]) -> None:
    space, keys = _space_and_keys(words)

    from tbsearch.cli.results_view import show_result
    from tbsearch.cli.terminal import Terminal
    from tbsearch.workflow.pretrain import run_pretraining

    with Terminal() as terminal:
        folder = run_pretraining(space, keys, terminal)
    show_result(folder, terminal.console)


def resume(words: list[str]) -> None:
    if len(words) != 1:
        raise InputError("tbsearch resume takes one run folder and no keys")

    from tbsearch.cli.results_view import show_result
    from tbsearch.cli.terminal import Terminal
    from tbsearch.workflow.resume import resume_job

    with Terminal() as terminal:
        result = resume_job(Path(words[0]).expanduser(), terminal)
    show_result(result, terminal.console)


def spaces(words: list[str]) -> None:
    from tbsearch.files import read_text
    from tbsearch.search.yaml_reader import parse_yaml

    if len(words) > 1:
        raise InputError("tbsearch spaces takes one name at most")
    if words:
        print(read_text(find_space(words[0].removeprefix("space="))), end="")
        return
    for name, path in shipped_spaces().items():
        print(f"{name:18}{parse_yaml(read_text(path), path)['description']}")
    print("\ntbsearch spaces NAME shows one; save it to a file to make your own.")


def ui(words: list[str]) -> None:
    from tbsearch.cli.ui import serve

    keys = parse_keys(words)
    for key in keys.keys() - {"port"}:
        raise InputError(f"Unknown key {key}. {suggest(key, ['port'])}")
    port = keys.get("port", "5000")
    if not (port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"port={port}: it must be a whole number from 1 to 65535")
    serve(int(port))


def parse_keys(words: list[str]) -> dict[str, str]:
    keys: dict[str, str] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not (equals and key) or key.startswith("-"):
            raise InputError(f"Expected key=value, such as space=logistic, but got {word!r}")
        if key in keys:
            raise InputError(f"{key} is given twice: as {keys[key]} and as {value}")
        keys[key] = value
    return keys


def _space_and_keys(words: list[str]) -> tuple[Path, dict[str, str]]:
    keys = parse_keys(words)
    if "space" not in keys:
        raise InputError(f"space=NAME is missing. {suggest('', shipped_spaces())}")
    return find_space(keys.pop("space")), keys
