"""The test of one piece against several."""

from segreg.inference.structure.bootstrap import StructureTest

__all__ = ["StructureTest"]
