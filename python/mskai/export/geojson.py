"""Fixes as GeoJSON (RFC 7946), which most map programs open."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..io.logs.format import format_json_line
from ..messages.reports import Fix, convert_report_to_dict
from ..util.angles import wrap_signed_deg


def format_fixes_geojson(fixes: Iterable[Fix], labels_by_id: Mapping[int, dict[str, str]] | None = None) -> str:
    """Serialize `fixes` as a FeatureCollection: a point for each fix, followed by the outline of each 95% region.

    A point's properties are the keys of the `fix` message except `region_deg`, and any entry of `labels_by_id` for
    its `fix_id`. A region's only property is `fix_id`.
    """
    points, regions = [], []
    for fix in fixes:
        properties = (labels_by_id or {}).get(fix.fix_id, {}) | convert_report_to_dict(fix)
        properties.pop("region_deg", None)
        geometry = {"type": "Point", "coordinates": [fix.longitude, fix.latitude]}
        points.append({"type": "Feature", "id": fix.fix_id, "geometry": geometry, "properties": properties})
        if region := _build_region_geometry(fix):
            regions.append({"type": "Feature", "geometry": region, "properties": {"fix_id": fix.fix_id}})
    return format_json_line({"type": "FeatureCollection", "features": points + regions})


def _build_region_geometry(fix: Fix) -> dict[str, Any] | None:
    """Longitudes are continuous about the fix, so a region on the antimeridian is not drawn around the globe."""
    polygons = [
        [
            [
                [round(fix.longitude + wrap_signed_deg(longitude - fix.longitude), 7), latitude]
                for latitude, longitude in [*ring, ring[0]]
            ]
        ]
        for ring in fix.split_region_rings()
    ]
    if len(polygons) == 1:
        return {"type": "Polygon", "coordinates": polygons[0]}
    return {"type": "MultiPolygon", "coordinates": polygons} if polygons else None
