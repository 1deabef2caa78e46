/* exported wrapSignedDeg, computeDestination, computeCourse, getFixPosition, getRegionRings, isWideFix, isInsideRegion,
   computeRegionExtent, findMinimum */
// Geometry on a sphere, which is within 0.6% of WGS 84. Azimuths are in degrees, clockwise from true north.

/** @typedef {[number, number]} Position Latitude and longitude in degrees. */

const EARTH_RADIUS_M = 6371000;
const DEGREES_PER_RADIAN = 180 / Math.PI;
const ELLIPSE_VERTEX_COUNT = 72;
const MAX_PRECISE_SEMI_AXIS_M = 250; // empirical: a larger region is too large to search on foot

const sinDeg = (angleDeg) => Math.sin(angleDeg / DEGREES_PER_RADIAN);
const cosDeg = (angleDeg) => Math.cos(angleDeg / DEGREES_PER_RADIAN);

/** Wrap an angle to [-180, 180). */
function wrapSignedDeg(angleDeg) {
  return angleDeg - 360 * Math.round(angleDeg / 360);
}

/** Return the first item with the lowest `computeCost(item)`, or undefined if `items` is empty. */
function findMinimum(items, computeCost) {
  const costs = items.map(computeCost);
  return items[costs.indexOf(Math.min(...costs))];
}

/** Return the Position at `distanceM` along the great circle that leaves a Position at `azimuthDeg`. */
function computeDestination([latitude, longitude], azimuthDeg, distanceM) {
  const arcDeg = DEGREES_PER_RADIAN * distanceM / EARTH_RADIUS_M;
  const sinEndLatitude = sinDeg(latitude) * cosDeg(arcDeg) + cosDeg(latitude) * sinDeg(arcDeg) * cosDeg(azimuthDeg);
  const longitudeOffset = Math.atan2(
    sinDeg(azimuthDeg) * sinDeg(arcDeg) * cosDeg(latitude),
    cosDeg(arcDeg) - sinDeg(latitude) * sinEndLatitude,
  );
  return [DEGREES_PER_RADIAN * Math.asin(sinEndLatitude), longitude + DEGREES_PER_RADIAN * longitudeOffset];
}

/** Return the initial `azimuthDeg` and the `distanceM` of the great circle from one Position to another. */
function computeCourse([latitude, longitude], [endLatitude, endLongitude]) {
  const offsetDeg = endLongitude - longitude;
  const east = cosDeg(endLatitude) * sinDeg(offsetDeg);
  const north = cosDeg(latitude) * sinDeg(endLatitude) - sinDeg(latitude) * cosDeg(endLatitude) * cosDeg(offsetDeg);
  const up = sinDeg(latitude) * sinDeg(endLatitude) + cosDeg(latitude) * cosDeg(endLatitude) * cosDeg(offsetDeg);
  return {
    azimuthDeg: DEGREES_PER_RADIAN * Math.atan2(east, north),
    distanceM: EARTH_RADIUS_M * Math.atan2(Math.hypot(east, north), up),
  };
}

/** Return the Position of the point estimate of `fix`. */
function getFixPosition(fix) {
  return [fix.latitude, fix.longitude];
}

/** Test whether the 95% region of `fix` is too large to be presented as a destination. */
function isWideFix(fix) {
  return fix.major_m > MAX_PRECISE_SEMI_AXIS_M;
}

/** Return the outline of the 95% region as Position[][]. A fix without a region gives its error ellipse. */
function getRegionRings(fix) {
  if (fix.rings.length) return fix.rings;
  const ellipse = Array.from({ length: ELLIPSE_VERTEX_COUNT }, (_, index) => {
    const majorOffsetM = fix.major_m * cosDeg(360 * index / ELLIPSE_VERTEX_COUNT);
    const minorOffsetM = fix.minor_m * sinDeg(360 * index / ELLIPSE_VERTEX_COUNT);
    const azimuthDeg = fix.major_azimuth_deg + DEGREES_PER_RADIAN * Math.atan2(minorOffsetM, majorOffsetM);
    return computeDestination(getFixPosition(fix), azimuthDeg, Math.hypot(majorOffsetM, minorOffsetM));
  });
  return [ellipse];
}

/** Test whether `position` is inside the region of `fix`, by the winding number of each ring. */
function isInsideRegion(position, fix) {
  return getRegionRings(fix).some((ring) => {
    const azimuthsDeg = ring.map((vertex) => computeCourse(position, vertex).azimuthDeg);
    const stepsDeg = azimuthsDeg.map((azimuthDeg, index) => wrapSignedDeg(azimuthDeg - azimuthsDeg.at(index - 1)));
    return Math.abs(stepsDeg.reduce((sum, stepDeg) => sum + stepDeg)) > 180;
  });
}

/**
 * Compute the range interval and the sector that the region of `fix` occupies, as seen from `position`.
 * @returns {{minDistanceM: number, maxDistanceM: number, sectorDeg: ?number[]}} The sector's limits are relative to
 *   the azimuth of the point estimate. The sector is null inside the region.
 */
function computeRegionExtent(position, fix) {
  const courses = getRegionRings(fix).flat().map((vertex) => computeCourse(position, vertex));
  const distancesM = courses.map(({ distanceM }) => distanceM);
  const maxDistanceM = Math.max(...distancesM);
  if (isInsideRegion(position, fix)) return { minDistanceM: 0, maxDistanceM, sectorDeg: null };
  const centreDeg = computeCourse(position, getFixPosition(fix)).azimuthDeg;
  const offsetsDeg = courses.map(({ azimuthDeg }) => wrapSignedDeg(azimuthDeg - centreDeg));
  const sectorDeg = [Math.min(...offsetsDeg), Math.max(...offsetsDeg)];
  return { minDistanceM: Math.min(...distancesM), maxDistanceM, sectorDeg };
}
