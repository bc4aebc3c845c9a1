"""The user's function, packed for a worker process so that it can start processes of its own.

cloudpickle sends what a script defines by value. `multiprocessing` sends it on by name, and so
must find it in the worker's `__main__`, and must start its processes as it would in the script.
"""

import io
import multiprocessing
import pickle
import sys
import types
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from typing import Any

import cloudpickle


class _Packer(cloudpickle.CloudPickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.of_script: dict[str, object] = {}

    def reducer_override(self, thing: object) -> Any:
        if isinstance(thing, types.FunctionType | type) and thing.__module__ == "__main__":
            name = thing.__qualname__
            if vars(sys.modules["__main__"]).get(name) is thing:
                self.of_script[name] = thing
        return super().reducer_override(thing)


def packed(simulate: Callable[..., Any]) -> bytes:
    file = io.BytesIO()
    packer = _Packer(file)
    packer.dump(simulate)
    script = sys.modules["__main__"]
    module_name = getattr(getattr(script, "__spec__", None), "name", None)
    origin = {"__file__": script.__file__} if hasattr(script, "__file__") else {}
    start_method = multiprocessing.get_start_method(allow_none=True)
    # One pickler remembers what it has sent, so these arrive as the very objects above.
    packer.dump((packer.of_script | origin, module_name, start_method))
    return file.getvalue()


def unpacked(parcel: bytes) -> Callable[..., Any]:
    """For a worker process only, whose `__main__` it replaces."""
    unpacker = pickle.Unpickler(io.BytesIO(parcel))
    simulate: Callable[..., Any] = unpacker.load()
    names, module_name, start_method = unpacker.load()
    script = types.ModuleType("__main__")
    vars(script).update(names, __spec__=module_name and ModuleSpec(module_name, None))
    sys.modules["__main__"] = sys.modules["__mp_main__"] = script
    multiprocessing.set_start_method(start_method, force=True)
    return simulate
