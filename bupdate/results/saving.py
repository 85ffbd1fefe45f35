"""Writing a file so that a failure loses neither it nor the one that it replaces."""

import os
import uuid
from collections.abc import Callable
from pathlib import Path


def atomically(path: str | os.PathLike[str], write: Callable[[str], object]) -> None:
    """`write` is given another name in the same folder, with the same suffix."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{target.stem}-{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        write(str(draft))
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        if draft.exists():
            draft.unlink()
