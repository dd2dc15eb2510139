"""The means to write a schema: codecs that turn an object into plain data and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

Saved: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Codec:
    """A pair of functions. None is saved as it is."""

    to_saved: Callable[[Any], object] = lambda value: value
    from_saved: Callable[[Any], object] = lambda value: value

    def pack(self, value: object) -> Any:
        return None if value is None else self.to_saved(value)

    def unpack(self, saved: object) -> Any:
        return None if saved is None else self.from_saved(saved)


PLAIN = Codec()
#: A key in the file, alone for a plain value or with its codec.
Field: TypeAlias = str | tuple[str, Codec]


class Record(Codec):
    """A dataclass as a dict. Each keyword is a field of the class, and its value says how the file holds that field.

    A field whose key is absent from a file takes its default.
    """

    def __init__(self, cls: type, /, **fields: Field) -> None:
        super().__init__(self._to_saved, self._from_saved)
        self.cls = cls
        self.fields = {name: (field, PLAIN) if isinstance(field, str) else field for name, field in fields.items()}

    def _to_saved(self, value: object) -> Saved:
        return {key: codec.pack(getattr(value, name)) for name, (key, codec) in self.fields.items()}

    def _from_saved(self, saved: Saved) -> object:
        return self.cls(
            **{name: codec.unpack(saved[key]) for name, (key, codec) in self.fields.items() if key in saved}
        )


def one_of(records: dict[str, Record]) -> Codec:
    """Any of several classes, told apart in the file by their ``kind``."""
    kinds = {record.cls: kind for kind, record in records.items()}
    return Codec(
        lambda value: {"kind": kinds[type(value)], **records[kinds[type(value)]].pack(value)},
        lambda saved: records[saved["kind"]].unpack(saved),
    )
