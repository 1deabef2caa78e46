/* global L */
/* exported createTileLayer, fetchWithTimeout, MAX_ZOOM */
// The street map's tile layer. Leaflet requests each tile once, but a vehicle's connection is intermittent.

const MAX_ZOOM = 19;
const MAX_UNDERZOOM_LEVELS = 2; // resource limit: each level below a file's lowest one needs four times the tiles
// Empirical. Both double with each attempt, up to the maximum.
const TILE_TIMEOUT_MS = 8000;
const TILE_RETRY_DELAY_MS = 2000;
const MAX_TILE_BACKOFF_MS = 60000;
const TRANSIENT_CLIENT_ERRORS = [408, 429];

/** Call `fetch`, and abort the request and its body after `timeoutMs`. */
function fetchWithTimeout(url, timeoutMs, options = {}) {
  const controller = new AbortController();
  setTimeout(() => controller.abort(), timeoutMs);
  return fetch(url, { ...options, signal: controller.signal });
}

/**
 * Test whether the server refuses `url`, which an image's error event does not distinguish from a network failure.
 * A server without CORS headers hides its status code, so any response from it counts as a refusal.
 */
async function isTileRefused(url) {
  for (const mode of ["cors", "no-cors"]) {
    const response = await fetchWithTimeout(url, TILE_TIMEOUT_MS, { method: "HEAD", mode }).catch(() => null);
    if (response) return !response.ok && response.status < 500 && !TRANSIENT_CLIENT_ERRORS.includes(response.status);
  }
  return false;
}

/** Repeat the request of the image `tile` with exponential backoff, until it loads, is refused or leaves the map. */
function retryTile(tile, url, attemptIndex = 0) {
  const applyBackoff = (durationMs) => Math.min(durationMs * 2 ** attemptIndex, MAX_TILE_BACKOFF_MS);
  const listeners = new AbortController();
  const endAttempt = async (eventType) => {
    listeners.abort();
    clearTimeout(timeoutId);
    if (eventType === "load" || !tile.isConnected) return;
    if (eventType === "error" && await isTileRefused(url)) return;
    tile.removeAttribute("src"); // cancels a stalled request
    setTimeout(() => {
      if (!tile.isConnected) return;
      tile.src = url;
      retryTile(tile, url, attemptIndex + 1);
    }, applyBackoff(TILE_RETRY_DELAY_MS));
  };
  const timeoutId = setTimeout(endAttempt, applyBackoff(TILE_TIMEOUT_MS), "timeout");
  for (const type of ["load", "error"]) tile.addEventListener(type, () => endAttempt(type), { signal: listeners.signal });
}

/**
 * Create the tile layer, which requests nothing until it is added to a map.
 * @param {{url: string, attribution: string, min_zoom: number, max_zoom: number}} tiles `attribution` is safe HTML.
 */
function createTileLayer({ url, attribution, min_zoom, max_zoom }) {
  const layer = L.tileLayer(url, {
    attribution,
    className: "streets",
    minZoom: Math.max(min_zoom - MAX_UNDERZOOM_LEVELS, 0),
    maxZoom: MAX_ZOOM,
    minNativeZoom: min_zoom,
    maxNativeZoom: max_zoom,
  });
  return layer.on("tileloadstart", ({ tile }) => retryTile(tile, tile.src));
}
