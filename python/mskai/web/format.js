/* global wrapSignedDeg */
/* exported formatDistance, formatDistanceRange, formatAge, formatAzimuth, formatRelativeAngle, formatMegahertz,
   formatDate, formatPeriod */
// Quantities as short text.

/** Format a distance with about two significant digits, as in "420 m" or "1.3 km". */
function formatDistance(distanceM) {
  if (distanceM < 995) return `${distanceM < 100 ? Math.round(distanceM) : 10 * Math.round(distanceM / 10)} m`;
  return `${(distanceM / 1000).toFixed(distanceM < 9950 ? 1 : 0)} km`;
}

/** Format an interval of distances, rounded outward, as in "0.4–2.1 km". */
function formatDistanceRange(minDistanceM, maxDistanceM) {
  const stepM = maxDistanceM < 5000 ? 100 : 1000;
  return `${Math.floor(minDistanceM / stepM) * stepM / 1000}–${Math.ceil(maxDistanceM / stepM) * stepM / 1000} km`;
}

/** Format a duration in its largest unit, as in "5 min". */
function formatAge(ageS) {
  const [unitS, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([limitS]) => ageS >= limitS) ?? [1, "s"];
  return `${Math.floor(ageS / unitS)} ${unit}`;
}

/** Format an azimuth from "0°" to "359°". */
function formatAzimuth(azimuthDeg) {
  return `${(Math.round(wrapSignedDeg(azimuthDeg)) + 360) % 360}°`;
}

/** Format an angle clockwise from the vehicle's front, as in "40° left". */
function formatRelativeAngle(angleDeg) {
  const magnitudeDeg = Math.round(Math.abs(wrapSignedDeg(angleDeg)));
  if (magnitudeDeg <= 5) return "ahead";
  return magnitudeDeg >= 170 ? "behind" : `${magnitudeDeg}° ${wrapSignedDeg(angleDeg) > 0 ? "right" : "left"}`;
}

/** Format a frequency in megahertz, without the unit. */
function formatMegahertz(frequencyHz) {
  return (frequencyHz / 1e6).toFixed(3);
}

/** Format a Unix time as a day and a month, in the browser's locale and time zone. */
function formatDate(unixTime) {
  return new Date(1000 * unixTime).toLocaleDateString([], { day: "numeric", month: "short" });
}

/** Format an interval of Unix times with the date and the time zone. The start may be null. Invalid times give "". */
function formatPeriod(firstUnixTime, lastUnixTime) {
  const options = { year: "numeric", month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" };
  const format = new Intl.DateTimeFormat([], { ...options, hourCycle: "h23", timeZoneName: "short" });
  const dates = [Math.min(firstUnixTime ?? Infinity, lastUnixTime), lastUnixTime].map((time) => new Date(1000 * time));
  return dates.some(isNaN) ? "" : format.formatRange(...dates);
}
