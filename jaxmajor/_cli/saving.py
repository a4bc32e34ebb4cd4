"""Writing files so that neither an input nor an earlier result can be lost."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path


def check_destination(path: str, inputs: Iterable[str | int]) -> None:
    """Refuse, before the search, what would fail after it. Inputs are names or descriptors."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise ValueError(f"{path}: the folder {Path(path).parent} does not exist; create it")
    if target.exists():
        if not target.is_file():
            raise ValueError(f"{path} is not a regular file; choose another name")
        if any(_is_same(target, source) for source in inputs):
            raise ValueError(f"{path} is also an input; choose another name")
        if not os.access(target, os.W_OK):
            raise ValueError(f"{path} is read-only; choose another name")
    try:
        _new_draft(target).unlink()
    except OSError as error:
        raise ValueError(f"{path} cannot be written ({error.strerror}); choose another") from None


def _is_same(target: Path, source: str | int) -> bool:
    try:
        return os.path.samestat(target.stat(), os.stat(source))
    except OSError:
        return False


def _new_draft(target: Path) -> Path:
    draft = target.with_name(f".jaxmajor-{secrets.token_hex(8)}")
    draft.touch(exist_ok=False)
    return draft


def save(path: str, content: bytes) -> None:
    """Replace the file in one step, so that it is never half written."""
    target = Path(path).resolve()
    draft = _new_draft(target)
    try:
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    finally:
        draft.unlink(missing_ok=True)
