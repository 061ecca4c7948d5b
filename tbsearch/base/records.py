"""The base classes of everything that is stored as JSON or YAML."""

import json
from pathlib import Path
from typing import Any, ClassVar, Self

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from tbsearch.base.files import read_text, write_json
from tbsearch.errors import InputError


class Record(BaseModel):
    """Typed fields that convert to and from plain values.

    A field at its default is left out, and one with an alias is stored under that.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude_defaults=True, by_alias=True)


class FileRecord(Record):
    """A record that is a whole file. The file begins with the number of its format."""

    FORMAT: ClassVar[int] = 1
    """The format that is written. Earlier ones are read, and later ones refused."""

    def to_dict(self) -> dict[str, Any]:
        return {"format": self.FORMAT, **super().to_dict()}

    def write(self, path: Path) -> None:
        write_json(path, self.to_dict())

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read and check a file. Raise `InputError` if it is damaged or from a later release."""
        return cls.of_dict(cls.read_dict(path), path)

    @classmethod
    def of_dict(cls, content: dict[str, Any], path: Path) -> Self:
        """Return the record for the `content` that `read_dict` gave. `path` is for the message.

        Raise `InputError`, which names the first faulty field, if the content is not valid.
        """
        fields = {key: value for key, value in content.items() if key != "format"}
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))
            raise InputError(f"{path} is damaged: {place}: {fault['msg']}") from None

    @classmethod
    def read_dict(cls, path: Path) -> dict[str, Any]:
        """Return a file's content as it was stored, after checking only its format number."""
        text = read_text(path)
        try:
            content = cls.parse(text)
        except (ValueError, yaml.YAMLError) as error:
            raise InputError(f"{path} is damaged: {error}") from None
        if not isinstance(content, dict) or not isinstance(content.get("format"), int):
            raise InputError(f"{path} was not written by tbsearch")
        if content["format"] > cls.FORMAT:
            raise InputError(
                f"{path} has format {content['format']}; this version of tbsearch reads up to "
                f"{cls.FORMAT}"
            )
        return content

    @staticmethod
    def parse(text: str) -> Any:
        """Parse the file's text as JSON. A record that is stored as YAML overrides this."""
        return json.loads(text)
