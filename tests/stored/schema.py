"""What a pickle holds under each tag. To record a change, run ``python -m tests.stored.schema``."""

import io
import json
import pickle
import warnings
from collections import defaultdict
from enum import Enum
from types import MethodType

from lifelines.statistics import StatisticalResult

from cpkit._storage import BY_TAG, Stored
from tests.stored.write import FOLDER, fresh_objects

FILE = FOLDER / "schema.json"
TAG_OF = {target: tag for tag, target in BY_TAG.items()}


class Inspector(pickle.Pickler):
    """Pickles an object, and notes what is stored of each tagged object within it.

    Attributes
    ----------
    found : dict
        For each tag, a list with the attributes of each object.
    modules : set
        The library's modules that the pickle names.
    """

    def __init__(self, stored):
        super().__init__(io.BytesIO())
        self.found = defaultdict(list)
        self.modules = set()
        self.dump(stored)

    def reducer_override(self, value):
        if isinstance(value, MethodType):  # pickle stores a method by its name
            self.found["bound methods"].append([value.__name__])
        elif type(value) in TAG_OF:
            self.found[TAG_OF[type(value)]].append(attributes_of(value))
        elif callable(value) and getattr(value, "__module__", "").startswith("cpkit"):
            if value in TAG_OF and not isinstance(value, type):
                self.found[TAG_OF[value]].append([])
            else:
                self.modules.add(value.__module__)
        return NotImplemented


def attributes_of(value):
    if isinstance(value, tuple):  # its fields are stored in order, so they can take other names
        return [f"{len(value)} fields"]
    if isinstance(value, Enum):
        return [f"{member.name} = {member.value}" for member in type(value)]
    if type(value).__getstate__ is not Stored.__getstate__:
        return []
    names = list(value.__getstate__())
    if isinstance(value, StatisticalResult):  # each line of a test's header is a public attribute too
        return [name for name in names if name.startswith("_")]
    return names


def schema_of(objects):
    """For each tag its attributes, with a question mark after those that some objects lack."""
    schema = {}
    for tag, found in sorted(Inspector(objects).found.items()):
        names = sorted(set().union(*found))
        schema[tag] = [name if all(name in own for own in found) else f"{name}?" for name in names]
    return schema


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = [f"  {json.dumps(tag)}: {json.dumps(names)}" for tag, names in schema_of(fresh_objects()).items()]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
