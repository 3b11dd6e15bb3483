"""Writing files so that a failure leaves the earlier ones untouched."""

import os
import stat
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` only once it is whole and on disk."""
    with replacing_together([path], name=path) as (draft,), draft.open("wb") as file:
        yield file


@contextmanager
def replacing_together(
    paths: Sequence[str | os.PathLike[str]], *, name: str | os.PathLike[str]
) -> Iterator[list[Path]]:
    """Yield a draft for each path. None takes its place until all are on disk. Errors carry `name`."""
    targets = [Path(path).resolve() for path in paths]
    drafts = [target.with_name(f".{uuid.uuid4().hex}.part") for target in targets]
    try:
        for draft, target in zip(drafts, targets, strict=True):
            draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield drafts
        for draft, target in zip(drafts, targets, strict=True):
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            _copy_access(target, draft)
        for draft, target in zip(drafts, targets, strict=True):
            draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(name)) from error
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


def _copy_access(target: Path, draft: Path) -> None:
    """Give the draft the group and the permissions of the file that it replaces, where the system can."""
    with suppress(OSError):
        earlier = target.stat()
        if hasattr(os, "chown"):
            with suppress(OSError):
                os.chown(draft, -1, earlier.st_gid)
        draft.chmod(stat.S_IMODE(earlier.st_mode))
