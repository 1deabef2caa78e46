/* global computeCourse, computeRegionExtent, formatAge, formatAzimuth, formatDate, formatDistance, formatDistanceRange,
   formatMegahertz, formatPeriod, formatRelativeAngle, getFixPosition, isWideFix, wrapSignedDeg */
/* exported getElement, renderHeader, renderGuidance, SignalList */
// The header, the guidance to the selected transmitter and the signal list. Data is set as text, never as HTML.

const FULL_SCALE_SNR_DB = 50;
const DIAL_RADIUS = 88; // as in page.html
const LIST_HOLD_MS = 1500; // empirical: time after a touch for which no row is inserted or removed
const FIX_FLAG_TEXTS = { moving: "Moving transmitter", ambiguous: "Several possible areas" };

const getElement = (id) => document.getElementById(id);

/** Set the text only if it differs, because a screen reader announces each change. */
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Show the title of each alert with the description of the first, and the tuned frequency.
 * @param {string[][]} alerts Title and description of each alert, the most important first.
 * @param {?number} tunedFrequencyHz
 */
function renderHeader(alerts, tunedFrequencyHz) {
  const [titles, description] = getElement("notices").children;
  setText(titles, alerts.map(([title]) => title).join(" · "));
  setText(description, alerts[0]?.[1] ?? "");
  document.body.classList.toggle("alert", alerts.length > 0);
  getElement("tuning").hidden = !tunedFrequencyHz;
  setText(getElement("tuned-frequency"), tunedFrequencyHz ? formatMegahertz(tunedFrequencyHz) : "");
}

/** The list of signals. Row elements persist, and a change of the list does not displace the row in use. */
class SignalList {
  /** @param {function(number)} onSelect Called with the record id of a tapped row. */
  constructor(onSelect) {
    this.onSelect = onSelect;
    this.container = getElement("signals");
    this.elementsById = new Map();
    this.touchTimeMs = -Infinity;
    new ResizeObserver(() => this.selectedElement?.scrollIntoView({ block: "nearest" })).observe(this.container);
    for (const type of ["pointerdown", "pointermove", "touchmove", "wheel"]) {
      this.container.addEventListener(type, () => { this.touchTimeMs = Date.now(); }, { passive: true });
    }
  }

  /** Show `rows`, and scroll to the selected row if it is new or newly selected. */
  render(rows, isLive) {
    if (Date.now() - this.touchTimeMs > LIST_HOLD_MS) this.arrangeElements(rows);
    for (const row of rows) {
      if (this.elementsById.has(row.id)) renderRow(this.elementsById.get(row.id), row, isLive);
    }
    const selectedElement = this.elementsById.get(rows.find(({ isSelected }) => isSelected)?.id);
    if (selectedElement !== this.selectedElement) selectedElement?.scrollIntoView({ block: "nearest" });
    this.selectedElement = selectedElement;
  }

  /** Insert and remove elements. The selected row if visible, or else the first visible one, keeps its position. */
  arrangeElements(rows) {
    const ids = new Set(rows.map(({ id }) => id));
    const { top, bottom } = this.container.getBoundingClientRect();
    const remainingElements = [...this.container.children].filter((element) => ids.has(Number(element.dataset.id)));
    const anchor = [this.selectedElement, ...remainingElements].find((element) => {
      const box = element?.getBoundingClientRect();
      return box && box.bottom > top && box.top < bottom;
    });
    const anchorTop = anchor?.getBoundingClientRect().top;
    for (const [id, element] of this.elementsById) {
      if (ids.has(id)) continue;
      element.remove();
      this.elementsById.delete(id);
    }
    rows.forEach(({ id }, index) => {
      const element = this.elementsById.get(id) ?? this.createElement(id);
      if (this.container.children[index] !== element) this.container.insertBefore(element, this.container.children[index] ?? null);
    });
    const shiftPx = anchor?.isConnected ? anchor.getBoundingClientRect().top - anchorTop : 0;
    if (shiftPx) this.container.scrollTop += shiftPx;
  }

  createElement(id) {
    const element = getElement("row").content.firstElementChild.cloneNode(true);
    element.dataset.id = id;
    element.onclick = () => this.onSelect(id);
    this.elementsById.set(id, element);
    return element;
  }
}

function renderRow(element, row, isLive) {
  const { snr_db, bearing, fix, isActive, ageS } = row;
  const [name, strength, direction, age] = element.children;
  const [bar, level] = strength.children;
  element.className = `${row.colourClass} ${isActive || !isLive ? "" : "inactive"}`;
  element.setAttribute("aria-pressed", row.isSelected);
  setText(name, row.name);
  bar.style.width = `${Math.min(Math.max(100 * (snr_db ?? 0) / FULL_SCALE_SNR_DB, 0), 100)}%`;
  if (row.isAbsent) setText(level, "waiting");
  else setText(level, snr_db != null ? `${Math.round(snr_db)} dB` : fix ? `±${formatDistance(fix.major_m)}` : "");
  if (bearing?.azimuth_deg != null) setText(direction, formatAzimuth(bearing.azimuth_deg));
  else if (bearing) setText(direction, formatRelativeAngle(bearing.relative_deg).replace(" right", "R").replace(" left", "L"));
  else setText(direction, isActive ? "?" : "");
  if (isLive) setText(age, isActive ? "now" : ageS == null ? "" : formatAge(ageS));
  else setText(age, fix?.unix_time == null ? "" : formatDate(fix.unix_time));
}

/** Return the bearing from the vehicle's front, or null. An old bearing is corrected for the turn since then. */
function computeRelativeBearingDeg({ bearing, isActive }, headingDeg) {
  if (bearing?.azimuth_deg != null && headingDeg != null) return bearing.azimuth_deg - headingDeg;
  return isActive ? bearing?.relative_deg : null;
}

/**
 * @typedef {object} Guidance
 * @property {string} kind CSS class: "precise" only for a known distance to a small region.
 * @property {string} headline
 * @property {string} direction
 * @property {string} detail
 * @property {?number} arrowDeg Clockwise from the vehicle's front.
 * @property {?number[]} sectorDeg Limits of the region, relative to the arrow.
 */

/** Build the Guidance for a row without a fix. */
function buildBearingGuidance(row, station) {
  const { bearing, isActive, ageS } = row;
  if (row.isAbsent) return { headline: "Waiting", direction: "for this signal", detail: "Tap another signal to change." };
  if (!bearing) return { headline: "No bearing", direction: "", detail: "The signal's direction is unreliable." };
  const arrowDeg = computeRelativeBearingDeg(row, station?.heading_deg);
  const reception = `Received ${formatAge(ageS)} ago. ${row.is_monitored === false ? "Tuned elsewhere." : "No fix yet."}`;
  return {
    arrowDeg,
    headline: arrowDeg == null ? "No fix" : formatRelativeAngle(arrowDeg),
    direction: bearing.azimuth_deg == null ? "" : `${formatAzimuth(bearing.azimuth_deg)} from north`,
    detail: isActive ? "No fix yet. Drive across the bearing." : reception,
  };
}

/** Build the Guidance for a row with a fix, on a live map. */
function buildFixGuidance(row, station) {
  const { fix, fixAgeS } = row;
  const isWide = isWideFix(fix);
  const size = `${isWide ? "Wide area" : "Fix"} ±${formatDistance(fix.major_m)}`;
  const detail = fixAgeS == null ? size : `${size}, ${`${formatAge(fixAgeS)} old`.replaceAll(" ", "\u00a0")}`;
  if (!station) {
    const arrowDeg = computeRelativeBearingDeg(row, null);
    const direction = arrowDeg == null ? "" : `Bearing ${formatRelativeAngle(arrowDeg)}`;
    return { kind: "unknown", headline: "Distance unknown", direction, detail, arrowDeg };
  }
  const { azimuthDeg, distanceM } = computeCourse(station.at, getFixPosition(fix));
  const arrowDeg = station.heading_deg == null ? null : azimuthDeg - station.heading_deg;
  const direction = arrowDeg == null ? `${formatAzimuth(azimuthDeg)} from north` : formatRelativeAngle(arrowDeg);
  if (!isWide) return { kind: "precise", headline: formatDistance(distanceM), direction, detail, arrowDeg };
  const { minDistanceM, maxDistanceM, sectorDeg } = computeRegionExtent(station.at, fix);
  const headline = formatDistanceRange(minDistanceM, maxDistanceM);
  const advice = arrowDeg == null ? direction : direction === "behind" ? "Turn around" : `Drive ${direction}`;
  return { kind: "wide", headline, direction: advice, detail, arrowDeg, sectorDeg };
}

/** Build the Guidance for a fix on a saved map. */
function buildSavedGuidance({ fix }) {
  const decimalCount = isWideFix(fix) ? 3 : 5;
  return {
    kind: isWideFix(fix) ? "wide" : "",
    headline: `${isWideFix(fix) ? "Wide area" : "Fix"} ±${formatDistance(fix.major_m)}`,
    direction: getFixPosition(fix).map((coordinate) => coordinate.toFixed(decimalCount)).join(", "),
    detail: fix.unix_time == null ? `From ${fix.num_places} positions` : formatPeriod(fix.first_unix_time, fix.unix_time),
  };
}

function buildNavigationUrl({ latitude, longitude }) {
  const coordinates = `${latitude.toFixed(6)},${longitude.toFixed(6)}`;
  if (/Android/.test(navigator.userAgent)) return `geo:${coordinates}?q=${coordinates}`;
  if (/iPhone|iPad|Macintosh/.test(navigator.userAgent)) return `https://maps.apple.com/?daddr=${coordinates}`;
  return `https://www.openstreetmap.org/directions?route=;${coordinates}`;
}

/** Rotate an element of the dial, or hide it if `angleDeg` is null. */
function rotateElement(id, angleDeg) {
  getElement(id).toggleAttribute("hidden", angleDeg == null);
  getElement(id).setAttribute("transform", `rotate(${wrapSignedDeg(angleDeg ?? 0).toFixed(1)})`);
}

function renderDial(row, station, { arrowDeg, sectorDeg }) {
  rotateElement("arrow", arrowDeg);
  getElement("arrow").classList.toggle("stale", !row?.fix && !row?.isActive);
  const bearingDeg = row?.isActive ? computeRelativeBearingDeg(row, station?.heading_deg) : null;
  const mirrorOffsetDeg = row?.bearing?.to_mirror_deg;
  rotateElement("live", bearingDeg);
  rotateElement("mirror", bearingDeg == null || mirrorOffsetDeg == null ? null : bearingDeg + mirrorOffsetDeg);
  // The sector is one dash of a circle's stroke, which starts 90° clockwise from the top.
  const [startDeg, endDeg] = sectorDeg ?? [-180, 180];
  rotateElement("sector", arrowDeg == null || sectorDeg === undefined ? null : arrowDeg + startDeg - 90);
  getElement("sector").style.strokeDasharray = `${(endDeg - startDeg) * Math.PI / 180 * DIAL_RADIUS} 1000`;
}

/** Show the arrow, the distance and the navigation link for `row`, which is undefined if nothing is selected. */
function renderGuidance(row, station, isLive) {
  let guidance = { headline: "", direction: "", detail: isLive ? "No signal has been received yet." : "" };
  if (row?.fix) guidance = isLive ? buildFixGuidance(row, station) : buildSavedGuidance(row);
  else if (row) guidance = buildBearingGuidance(row, station);
  getElement("pointer").className = `${row?.colourClass ?? ""} ${guidance.kind ?? ""}`;
  setText(getElement("frequency"), row?.freq_hz && !row.label ? `${row.name} MHz` : row?.name ?? "");
  setText(getElement("distance"), guidance.headline);
  setText(getElement("side"), guidance.direction);
  setText(getElement("detail"), guidance.detail);
  setText(getElement("flags"), FIX_FLAG_TEXTS[Object.keys(FIX_FLAG_TEXTS).find((flag) => row?.fix?.flags.includes(flag))] ?? "");
  renderDial(row, station, guidance);
  const link = getElement("navigate");
  if (row?.fix) link.href = buildNavigationUrl(row.fix);
  else link.removeAttribute("href");
  setText(link, row?.fix && isWideFix(row.fix) ? "Go to area" : "Navigate");
}
