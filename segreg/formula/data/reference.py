"""The coordinate reference system (CRS) of a model's shapes. Every conversion is made here."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

from segreg.errors import SegregError

EDGE_POINTS = 200  # Across the whole map, so that edges can bend in another CRS.


@dataclass(frozen=True)
class Reference:
    """That of a GeoDataFrame."""

    wkt: str | None
    degrees: bool
    """Its axes are longitude and latitude."""
    plane: tuple[int, ...]
    """The coordinates that are its x and y; none if the model has no such."""
    bounds: tuple[float, ...] = ()
    """West, south, east and north of the training shapes, if they are known."""

    @property
    def is_wgs84(self) -> bool:
        """Whether it is the CRS of GeoJSON."""
        return bool(re.search(r'ID\["(EPSG",4326|OGC","CRS84")\]\]$', self.wkt or ""))

    def conformed(self, shapes: Any) -> Any:
        """Return an array of new shapes in this CRS."""
        own = getattr(shapes, "crs", None)
        if self.wkt and own:
            return shapes if own == self.wkt else shapes.to_crs(self.wkt)
        if self.wkt or own:
            lacking = "new" if self.wkt else "training"
            warnings.warn(
                f"The {lacking} shapes have no CRS, so they are taken to be in that of the others. "
                "Give them theirs with .set_crs().",
                stacklevel=7,
            )
        return shapes


def parse_crs(crs: Any) -> Any:
    """Read the caller's name for one."""
    import pyproj  # It comes with geopandas, which is optional.

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise SegregError(f"crs={crs!r} is not known. Pass an EPSG code, such as 4326.") from None


def converted(table: Any, crs: Any) -> Any:
    """Return a GeoDataFrame of rectangles in another CRS, where their edges may bend."""
    if crs is None or table.crs is None or table.crs == crs:
        return table
    west, south, east, north = table.total_bounds
    step = max(east - west, north - south) / EDGE_POINTS or 1.0
    return table.set_geometry(table.segmentize(step)).to_crs(crs)
