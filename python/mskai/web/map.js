/* global L, MAX_ZOOM, computeCourse, computeDestination, createTileLayer, findMinimum, getFixPosition, getRegionRings,
   isInsideRegion, isWideFix, wrapSignedDeg */
/* exported MapView */

const [MIN_ROUTE_STEP_M, MAX_ROUTE_STEP_M] = [10, 500]; // as in state.py
// The remaining numbers are empirical.
const BEARING_LENGTH_M = 20000;
const MIN_VIEW_SIZE_M = 250;
const MAX_FITTED_RADIUS_M = 1500; // fitting more of a region would make the streets illegible
const MAX_EMPHASIZED_COUNT = 6; // with more fixes or bearings, the unselected ones are drawn faintly
const VIEW_MARGIN_PX = 44; // clears the scale, the attribution and half of the station's marker
const TAP_RADIUS_PX = 22;
const DOUBLE_TAP_INTERVAL_MS = 350;
const STATION_SIZE_PX = 40;
const [LABEL_HEIGHT_PX, LABEL_CHARACTER_WIDTH_PX, LABEL_GAP_PX] = [20, 10, 9];
const MAX_LABEL_GAP_PX = 40; // the label of a larger region lies inside it
const MAX_LABEL_LENGTH = 14;

/** Return the pixel bounds of a rectangle with the given centre and size. */
function createPixelBounds(centre, widthPx, heightPx) {
  return L.bounds(centre.subtract([widthPx / 2, heightPx / 2]), centre.add([widthPx / 2, heightPx / 2]));
}

/** The Leaflet map: tiles, route, station, and each row's bearing and region. It reports gestures to its owner. */
class MapView {
  /**
   * @param {?object} tiles See `createTileLayer`. Null for no street map.
   * @param {View} view Initial view.
   * @param {object} handlers `onSelect(recordId)`, `onPanStart()`, and `onViewChange(isZoom)`, which is
   *   called after the user has moved the map.
   */
  constructor(tiles, view, handlers) {
    const options = { zoomSnap: 0.25, minZoom: 2, maxZoom: MAX_ZOOM, zoomControl: false, boxZoom: false };
    this.map = L.map("map", { ...options, fadeAnimation: false, zoomAnimation: false, trackResize: false });
    this.map.setView(view.centre ? this.unwrapPosition(view.centre) : [20, 0], view.zoom ?? 2);
    this.map.attributionControl.setPrefix(false);
    L.control.scale({ imperial: false, position: "topleft" }).addTo(this.map);
    L.gridLayer({ tileSize: 64, className: "grid" }).addTo(this.map); // shows motion where there are no streets
    this.tileLayer = tiles && createTileLayer(tiles);
    this.routeLine = L.polyline([], { className: "line route", weight: 4, opacity: 0.7, interactive: false }).addTo(this.map);
    this.routeSegments = [];
    this.overlay = L.layerGroup().addTo(this.map);
    this.fixRows = [];
    this.labels = [];
    this.bindMoveHandlers(handlers);
    this.bindTapHandler(handlers.onSelect);
  }

  bindMoveHandlers({ onPanStart, onViewChange }) {
    const container = this.map.getContainer();
    container.addEventListener("keydown", ({ key }) => key.startsWith("Arrow") && onPanStart(), { capture: true });
    this.map.on("dragstart", onPanStart);
    this.map.on("zoomstart", () => { this.isUserZooming = !this.isMovingAutomatically; });
    this.map.on("moveend", () => {
      if (this.isMovingAutomatically) return;
      const isZoom = this.isUserZooming;
      this.isUserZooming = false;
      onViewChange(isZoom);
    });
    new ResizeObserver(() => this.moveAutomatically(() => this.map.invalidateSize())).observe(container);
  }

  /** A tap selects only after the double-tap interval, because a double tap must only zoom. */
  bindTapHandler(onSelect) {
    let timeoutId;
    let doubleTapTimeMs = -Infinity;
    this.map.on("dblclick", () => {
      clearTimeout(timeoutId);
      doubleTapTimeMs = Date.now();
    });
    this.map.on("click", ({ containerPoint }) => {
      clearTimeout(timeoutId);
      const row = Date.now() - doubleTapTimeMs > DOUBLE_TAP_INTERVAL_MS && this.findRowAt(containerPoint);
      if (row) timeoutId = setTimeout(onSelect, DOUBLE_TAP_INTERVAL_MS, row.id);
    });
  }

  /** Return the row of the label at `point`, else of a fix near it, else of the smallest region that contains it. */
  findRowAt(point) {
    const { lat, lng } = this.map.containerPointToLatLng(point);
    const nearbyRows = this.fixRows.filter(({ fix }) => this.projectFix(fix).distanceTo(point) < TAP_RADIUS_PX);
    const enclosingRows = this.fixRows.filter(({ fix }) => isInsideRegion([lat, lng], fix));
    return this.labels.find(({ bounds }) => bounds.contains(point))?.row
      ?? findMinimum(nearbyRows, ({ fix }) => computeCourse([lat, lng], getFixPosition(fix)).distanceM)
      ?? findMinimum(enclosingRows, ({ fix }) => fix.major_m * fix.minor_m);
  }

  /** Return a LatLng whose longitude is within 180° of the first one, so that the antimeridian splits nothing. */
  unwrapPosition([latitude, longitude]) {
    this.referenceLongitude ??= longitude;
    return L.latLng(latitude, this.referenceLongitude + wrapSignedDeg(longitude - this.referenceLongitude));
  }

  projectFix(fix) {
    return this.map.latLngToContainerPoint(this.unwrapPosition(getFixPosition(fix)));
  }

  /** Return the major semi-axis of `fix` in pixels. */
  computeRadiusPx(fix) {
    const vertex = this.unwrapPosition(computeDestination(getFixPosition(fix), 0, fix.major_m));
    return this.map.latLngToContainerPoint(vertex).distanceTo(this.projectFix(fix));
  }

  /** Add or remove the tile layer. While it is absent, `hint` replaces the attribution. */
  setTilesVisible(isVisible, hint) {
    if (isVisible) this.tileLayer?.addTo(this.map);
    else this.tileLayer?.remove();
    const prefix = isVisible ? "" : hint;
    if (this.map.attributionControl.options.prefix !== prefix) this.map.attributionControl.setPrefix(prefix);
  }

  /** @param {Position[][]} segments The continuous parts of the route. */
  setRoute(segments) {
    this.routeSegments = segments.map((segment) => segment.map((position) => this.unwrapPosition(position)));
    this.routeLine.setLatLngs(this.routeSegments);
  }

  /** Append `position` to the route, which is fetched less often than the state. */
  extendRoute(position) {
    const point = this.unwrapPosition(position);
    const stepM = this.routeSegments.at(-1)?.at(-1).distanceTo(point) ?? Infinity;
    if (stepM < MIN_ROUTE_STEP_M) return;
    if (stepM > MAX_ROUTE_STEP_M) this.routeSegments.push([]);
    this.routeSegments.at(-1).push(point);
    this.routeLine.setLatLngs(this.routeSegments);
  }

  /** Draw a saved map's lines of bearing, each given as [latitude, longitude, azimuth]. */
  addBearingLines(lines) {
    const style = { className: "line route", weight: lines.length > 20 ? 0.5 : 2, opacity: 0.6 };
    for (const line of lines) this.createRay(line, line[2], style).addTo(this.map);
  }

  /** Redraw a snapshot of the model. Without a station, its marker is hollow and at `lastStationPosition`. */
  drawSnapshot({ rows, station }, lastStationPosition) {
    this.overlay.clearLayers();
    const sortedRows = [...rows].sort((first, second) => first.isSelected - second.isSelected); // selected on top
    const bearingRows = sortedRows.filter(({ isActive, bearing }) => isActive && bearing?.from && bearing.azimuth_deg != null);
    this.fixRows = sortedRows.filter(({ fix }) => fix);
    for (const row of bearingRows) this.drawBearing(row, !row.isSelected && bearingRows.length > MAX_EMPHASIZED_COUNT);
    for (const row of this.fixRows) this.drawFix(row, !row.isSelected && this.fixRows.length > MAX_EMPHASIZED_COUNT);
    this.drawLabels(lastStationPosition);
    if (lastStationPosition) this.drawStation(lastStationPosition, station);
  }

  drawBearing({ bearing, colourClass, isSelected }, isFaint) {
    const style = { className: `line ${colourClass}`, weight: isSelected ? 4 : isFaint ? 1 : 2, opacity: isFaint ? 0.3 : 1 };
    this.createRay(bearing.from, bearing.azimuth_deg, style).addTo(this.overlay);
    if (bearing.to_mirror_deg != null && !isFaint) {
      const mirrorDeg = bearing.azimuth_deg + bearing.to_mirror_deg;
      this.createRay(bearing.from, mirrorDeg, { ...style, weight: 2, dashArray: "2 8" }).addTo(this.overlay);
    }
    if (isSelected) {
      const halfWidthDeg = Math.min(2 * bearing.uncertainty_deg, 180);
      const arc = Array.from({ length: 17 }, (_, index) => (
        computeDestination(bearing.from, bearing.azimuth_deg + halfWidthDeg * (index / 8 - 1), BEARING_LENGTH_M)
      ));
      this.drawPolygon([bearing.from, ...arc], { className: colourClass, weight: 0, fillOpacity: 0.1 });
    }
  }

  /**
   * A wide region has a dashed outline, no centre dot and a question mark in its label, so
   * that it does not look like a destination.
   */
  drawFix({ fix, colourClass, isSelected }, isFaint) {
    const isWide = isWideFix(fix);
    const style = {
      className: `region ${colourClass}`,
      weight: isSelected ? 3 : isFaint ? 1 : 2,
      fillOpacity: isWide ? 0.12 * isSelected : isFaint ? 0.05 : 0.25,
      dashArray: isWide || fix.flags.length ? "6 7" : null,
    };
    for (const ring of getRegionRings(fix)) this.drawPolygon(ring, style);
    if (isWide) return;
    const dotStyle = { className: `estimate ${colourClass}`, radius: isSelected ? 4 : 2, fillOpacity: 1, interactive: false };
    L.circleMarker(this.unwrapPosition(getFixPosition(fix)), dotStyle).addTo(this.overlay);
  }

  /** Label the fixes greedily, the selected one first. A label that would cover anything on all four sides is omitted. */
  drawLabels(stationPosition) {
    const viewport = L.bounds([0, 0], this.map.getSize());
    const origin = this.map.getContainer().getBoundingClientRect();
    const obstacles = [...this.map.getContainer().querySelectorAll(".leaflet-control")].map((control) => {
      const { left, top, right, bottom } = control.getBoundingClientRect();
      return L.bounds([left - origin.left, top - origin.top], [right - origin.left, bottom - origin.top]);
    });
    if (stationPosition) {
      const centre = this.map.latLngToContainerPoint(this.unwrapPosition(stationPosition));
      obstacles.push(createPixelBounds(centre, STATION_SIZE_PX, STATION_SIZE_PX));
    }
    const dots = this.fixRows.map(({ fix }) => createPixelBounds(this.projectFix(fix), LABEL_GAP_PX, LABEL_GAP_PX));
    this.labels = [];
    for (const row of [...this.fixRows].reverse()) {
      const anchor = this.projectFix(row.fix);
      const text = isWideFix(row.fix) ? `${row.name}?` : row.name;
      const widthPx = LABEL_CHARACTER_WIDTH_PX * Math.min(text.length, MAX_LABEL_LENGTH) + 4;
      const outlineGapPx = this.computeRadiusPx(row.fix) + 4;
      const gapsPx = outlineGapPx < MAX_LABEL_GAP_PX ? [Math.max(outlineGapPx, LABEL_GAP_PX), LABEL_GAP_PX] : [LABEL_GAP_PX];
      if (row.isSelected) gapsPx.push(LABEL_GAP_PX + STATION_SIZE_PX / 2);
      const bounds = gapsPx
        .map((gapPx) => [widthPx / 2 + gapPx, LABEL_HEIGHT_PX / 2 + gapPx])
        .flatMap(([x, y]) => [[0, y], [0, -y], [x, 0], [-x, 0]])
        .map((offset) => createPixelBounds(anchor.add(offset), widthPx, LABEL_HEIGHT_PX))
        .find((box) => viewport.contains(box) && ![...obstacles, ...(row.isSelected ? [] : dots)].some((o) => o.intersects(box)));
      if (!bounds) continue;
      obstacles.push(createPixelBounds(bounds.getCenter(), widthPx + 4, LABEL_HEIGHT_PX + 4));
      this.labels.push({ row, bounds });
      const html = Object.assign(document.createElement("span"), { textContent: text });
      const className = `name ${row.colourClass} ${row.isSelected ? "selected" : ""}`;
      const iconAnchor = anchor.subtract(bounds.min);
      this.drawMarker(getFixPosition(row.fix), { html, className, iconSize: [widthPx, LABEL_HEIGHT_PX], iconAnchor });
    }
  }

  drawStation(position, station) {
    const headingDeg = station?.heading_deg;
    const path = headingDeg == null ? "M-9 0a9 9 0 1 0 18 0a9 9 0 1 0-18 0" : "M0-17 12 14 0 7-12 14Z";
    const html = `<svg viewBox="-20 -20 40 40"><path d="${path}" transform="rotate(${Number(headingDeg ?? 0)})"/></svg>`;
    this.drawMarker(position, { html, className: station ? "car" : "car stale", iconSize: [STATION_SIZE_PX, STATION_SIZE_PX] });
  }

  createRay(origin, azimuthDeg, style) {
    const positions = Array.from({ length: 9 }, (_, index) => computeDestination(origin, azimuthDeg, BEARING_LENGTH_M * index / 8));
    return L.polyline(positions.map((position) => this.unwrapPosition(position)), { ...style, interactive: false });
  }

  drawPolygon(positions, style) {
    const points = positions.map((position) => this.unwrapPosition(position));
    L.polygon(points, { ...style, smoothFactor: 0, interactive: false }).addTo(this.overlay);
  }

  drawMarker(position, iconOptions) {
    const options = { icon: L.divIcon(iconOptions), interactive: false, keyboard: false };
    L.marker(this.unwrapPosition(position), options).addTo(this.overlay);
  }

  /** Run `move` without reporting it as the user's gesture. */
  moveAutomatically(move) {
    this.isMovingAutomatically = true;
    move();
    this.isMovingAutomatically = false;
  }

  /** Bring `positions` and `fixes` into view. The map moves only if one is outside, or if it can zoom in by a level. */
  fitView(positions, fixes) {
    const fixPositions = fixes.flatMap((fix) => getRegionRings(fix).flat().map((vertex) => {
      const { azimuthDeg, distanceM } = computeCourse(getFixPosition(fix), vertex);
      return computeDestination(getFixPosition(fix), azimuthDeg, Math.min(distanceM, MAX_FITTED_RADIUS_M));
    }));
    const bounds = L.latLngBounds([...positions, ...fixPositions].map((position) => this.unwrapPosition(position)));
    if (!bounds.isValid() || this.isUserZooming) return;
    bounds.extend(bounds.getCenter().toBounds(MIN_VIEW_SIZE_M));
    const padding = L.point(VIEW_MARGIN_PX, VIEW_MARGIN_PX);
    const innerBounds = L.bounds(padding, this.map.getSize().subtract(padding));
    const corners = [bounds.getNorthWest(), bounds.getSouthEast()];
    const isInView = corners.every((corner) => innerBounds.contains(this.map.latLngToContainerPoint(corner)));
    if (isInView && this.map.getBoundsZoom(bounds, false, padding.multiplyBy(2)) - this.map.getZoom() < 1) return;
    this.moveAutomatically(() => this.map.fitBounds(bounds.pad(0.05), { padding, animate: false }));
  }

  /** Keep `position` in the central third of the map, at `zoom`. */
  centreView(position, zoom) {
    const size = this.map.getSize();
    const point = this.unwrapPosition(position);
    const isCentred = createPixelBounds(size.divideBy(2), size.x / 3, size.y / 3).contains(this.map.latLngToContainerPoint(point));
    if (this.isUserZooming || (isCentred && zoom === this.map.getZoom())) return;
    this.moveAutomatically(() => this.map.setView(point, zoom, { animate: false }));
  }

  /** Zoom by `levelCount` levels on the user's request. */
  zoomBy(levelCount) {
    this.map.setZoom(this.map.getZoom() + levelCount);
  }

  /** Return the present `centre` and `zoom`, as in a View. */
  getView() {
    const { lat, lng } = this.map.getCenter();
    return { centre: [lat, lng], zoom: this.map.getZoom() };
  }
}
