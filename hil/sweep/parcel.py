"""Packs a sweep's schemes for another process, so that they behave there as they do in this one."""

import io
import marshal
import os
import site
import sys
import sysconfig
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeGuard
from uuid import uuid4

import cloudpickle

from hil.access_point.design.problem import Scheme
from hil.solver import resolve_scheme

_OWN_PACKAGES = {"hil", "sim_backend", "firmware_cfg"}


@dataclass(frozen=True)
class Parcel:
    """A worker may have served another sweep, so this also holds what a new process would inherit."""

    sweep: str  # unique, so that no scheme keeps its state from an earlier sweep
    folder: Path
    import_path: tuple[str, ...]
    environment: tuple[tuple[str, str], ...]
    schemes: bytes


def is_reference(scheme: Scheme) -> TypeGuard[str]:
    return isinstance(scheme, str) and ":" in scheme


def pack(schemes: dict[str, Scheme], environment: dict[str, str]) -> Parcel:
    """Raises whatever pickling does, if a scheme holds something that cannot leave this process."""
    portable = {name: _portable(scheme) for name, scheme in schemes.items()}
    with ExitStack() as stack:
        # Imported anew, a module would lack what the script has changed in it since.
        for module in _users_modules():
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(pickled := io.BytesIO()).dump(portable)
    return Parcel(uuid4().hex, Path.cwd(), tuple(sys.path), tuple(environment.items()), pickled.getvalue())


@lru_cache(maxsize=1)
def unpack(parcel: Parcel) -> dict[str, Scheme]:
    os.chdir(parcel.folder)
    sys.path[:] = parcel.import_path
    for name in os.environ.keys() - dict(parcel.environment).keys():
        del os.environ[name]
    os.environ.update(parcel.environment)
    schemes = cloudpickle.loads(parcel.schemes)
    for scheme in schemes.values():
        resolve_scheme(scheme)
    return schemes


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle would drop the file's name, which errors quote
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def _portable(scheme: Scheme) -> Scheme:
    """A worker does not run the script, so it cannot look a name up there."""
    return resolve_scheme(scheme) if isinstance(scheme, str) and scheme.startswith("__main__:") else scheme


def _users_modules() -> list[ModuleType]:
    """Those that are loaded from source files which are not installed."""
    folders = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    installed = tuple(str(Path(folder)) + os.sep for folder in folders)
    registered = cloudpickle.list_registry_pickle_by_value()
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and module.__name__ == name
        and name.partition(".")[0] not in _OWN_PACKAGES
        and name not in registered
        and (file := str(vars(module).get("__file__"))).endswith(".py")
        and not file.startswith(installed)
    ]
