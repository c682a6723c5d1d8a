"""The file around a saved model: its version, its checksum, and writing it whole or not at all."""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from segreg.errors import SegregError
from segreg.storage import schema
from segreg.storage.migrations import VERSION, migrate

FORMAT = "segreg"
MAX_BYTES = 1 << 30


def checksum(content: Any) -> str:
    """Hash a model's content, however its JSON is laid out."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SegregError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


def write(saved: schema.Saved, path: str | os.PathLike[str]) -> None:
    """Write to a new file beside `path`, then put it in its place."""
    content = schema.encode(saved)
    document = {"format": FORMAT, "version": VERSION, "sha256": checksum(content), "model": content}
    text = json.dumps(document, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:
        raise SegregError(
            "The model is over the format's limit of 1 GiB. "
            "Fit fewer pieces or terms, or pickle the result."
        )
    target = _as_path(path).resolve()
    if target.exists() and not target.is_file() and not target.is_dir():
        raise SegregError(f"{path} is a pipe or a device, which saving would replace. Name a file.")
    draft = target.parent / f".segreg-{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("x", encoding="ascii") as file:
            if target.is_file():
                draft.chmod(target.stat().st_mode)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        # The draft's name would mean nothing to the caller.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def read(path: str | os.PathLike[str], variables: Mapping[str, Any] | None) -> schema.Saved:
    """Read a model. `variables` are the caller's if the file is trusted, otherwise None."""
    with _as_path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise SegregError(f"{path} is over the limit of 1 GiB, so it is no segreg model.")
        raw = file.read()
    damaged = f"{path} is damaged or truncated"
    remedy = "Restore it from a copy, or fit and save the model again."
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError):
        raise SegregError(f"{damaged}, or is no segreg model: it is not JSON. {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise SegregError(f"{path} is not a segreg model. Load a file that Results.save wrote.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise SegregError(f"{damaged}: it has no valid format version. {remedy}")
    if version > VERSION:
        raise SegregError(
            f"{path} has format version {version}, newer than the {VERSION} that this release "
            "reads. Upgrade segreg-nd."
        )
    try:
        content = document["model"]
        if checksum(content) != document["sha256"]:
            raise ValueError("its content does not match its checksum")
        return schema.decode(migrate(content, version), variables)
    except SegregError as error:
        raise SegregError(f"Cannot load {path}. {error}") from None
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise SegregError(f"{damaged}: {cause}. {remedy}") from None
