"""The saved format: one versioned JSON file, described in docs/saving.md."""

from segreg.storage.files import read, write
from segreg.storage.schema import Saved, without_rows

__all__ = ["Saved", "read", "without_rows", "write"]
