"""Loading the model that a user's Python file defines."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import smcdar_jax as smc
from smcdar_jax.errors import InputError, ModelError, SmcError

# Not "__main__", so the file's own main block does not run; not its stem, which may be taken.
_MODULE = "__smcdar_model__"


@contextmanager
def loaded_model(file: str) -> Iterator["smc.Model"]:
    with _loaded(file) as module:
        yield _find_model(module, file)


@contextmanager
def loaded_study(file: str) -> Iterator["smc.Study"]:
    with _loaded(file) as module:
        study = vars(module).get("study")
        if not isinstance(study, smc.Study):
            raise ModelError(
                f"{file} does not define `study` as a Study. Add a line such as "
                'study = smc.Study(model, "run.checkpoint", budget=512, round_size=64).'
            )
        yield study


@contextmanager
def _loaded(file: str) -> Iterator[ModuleType]:
    """Run the file as Python would, before JAX is imported, so that it can configure JAX."""
    import cloudpickle

    path = Path(file).expanduser().resolve()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read {file}: {error.strerror}. Give a Python file that defines `model`, or "
            "`study`."
        ) from error
    module = ModuleType(_MODULE)
    module.__file__ = str(path)
    search_path, arguments = sys.path[:], sys.argv
    sys.path.insert(0, str(path.parent))  # local workers inherit it
    sys.argv = [file]
    sys.modules[_MODULE] = module
    cloudpickle.register_pickle_by_value(module)  # no worker could import it by that name
    try:
        _execute(source, module, file)
        yield module
    finally:
        cloudpickle.unregister_pickle_by_value(module)
        sys.modules.pop(_MODULE, None)
        sys.path[:], sys.argv = search_path, arguments


def _execute(source: bytes, module: ModuleType, file: str) -> None:
    try:
        exec(compile(source, str(module.__file__), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        # The user's own lines are the ones to correct.
        folder, package = (str(Path(str(m.__file__)).parent) for m in (module, smc))
        own = [
            frame
            for frame in frames
            if frame.filename.startswith(folder)
            and not frame.filename.startswith(package)
            and "site-packages" not in frame.filename.removeprefix(folder)
        ]
        cause = (
            [str(error)] if isinstance(error, SmcError) else traceback.format_exception_only(error)
        )
        details = "".join([*traceback.format_list(own), *cause]).rstrip()
        raise ModelError(f"{file} failed while it was being loaded:\n{details}") from error


def _find_model(module: ModuleType, file: str) -> "smc.Model":
    model = vars(module).get("model")
    if isinstance(model, smc.Model):
        return model
    others = [name for name, value in vars(module).items() if isinstance(value, smc.Model)]
    found = "does not define `model`"
    if "model" in vars(module):
        found = f"defines `model` as a {type(model).__name__}"
    if others:
        remedy = f"Add the line `model = {others[-1]}`."
    elif callable(model):
        remedy = (
            "Rename the function, and set `model` to smc.Model(...) or Model.from_numpyro(...)."
        )
    else:
        remedy = "Set `model = smc.Model(...)` at its top level, outside any `__main__` block."
    raise ModelError(f"{file} {found}, and a Model is needed. {remedy}")
