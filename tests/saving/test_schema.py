"""The keys of a saved file come from the schema, and from no private name."""

import dataclasses
import io
import pickle
import re

import pytest
from support import HERE

from robustgee._saving import schema
from robustgee._saving.records import Record

RECORDS = [
    *(value for value in vars(schema).values() if isinstance(value, Record)),
    *schema.SPECIFICATIONS.values(),
    *schema.STATES.values(),
]


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.cls.__name__)
def test_every_field_has_a_key(record):
    assert {field.name for field in dataclasses.fields(record.cls)} - {
        "for_any_response",
        "leverage",
        "n_jobs",
        "progress",
        "second_reading",
    } <= set(record.fields)
    assert len({key for key, _ in record.fields.values()}) == len(record.fields)


def test_a_renamed_field_saves_and_opens_as_before():
    old, new = (dataclasses.make_dataclass("Equation", [name]) for name in ("bread", "derivative"))
    before, after = Record(old, bread="bread"), Record(new, derivative="bread")
    assert after.pack(new(2.0)) == before.pack(old(2.0)) == {"bread": 2.0}
    assert after.unpack({"bread": 2.0}) == new(2.0)


def keys(saved):
    """Every path of keys in a pickle, read without the package's classes."""

    class Raw(dict):
        def __init__(self, *label):
            self["label"] = dict.fromkeys(label)

        def __setstate__(self, state):
            self.update(state)

        conf_int = None

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            return Raw if module.startswith(("robustgee", "statsmodels")) else super().find_class(module, name)

    def paths(value, path):
        if isinstance(value, dict):
            for key, inner in value.items():
                yield from paths(inner, f"{path}/{key}")
        yield path

    return set(paths(Reader(io.BytesIO(saved)).load(), ""))


def test_a_new_file_has_the_committed_keys(estimator):
    committed = (HERE / "saved" / f"format_{schema.FORMAT}" / f"{estimator}.pickle").read_bytes()
    written = keys(pickle.dumps(pickle.loads(committed).model.fit()))
    assert "/_results/solution/equation/bread" in written
    assert written == keys(committed)
    assert [path for path in written if re.search("/_(?!results|_doc__)", path)] == []
