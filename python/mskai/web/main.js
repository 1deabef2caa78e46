/* global MapView, PageModel, SignalList, fetchWithTimeout, formatPeriod, getElement, getFixPosition, isWideFix,
   renderGuidance, renderHeader */
// Connects the model to the controls, the views and the feed. A saved map embeds its state and does not poll.

// Empirical.
const POLL_INTERVAL_MS = 500;
const REQUEST_TIMEOUT_MS = 3000;
const ROUTE_INTERVAL_MS = 30000;
const SAVE_INTERVAL_MS = 5000;
const CONNECTION_ALERT = ["No connection", "The station does not respond. Retrying."];
const CONSENT_HINT = "Streets tells OpenStreetMap's server your area.";

const { tiles, tile_hint: tileHint, saved } = JSON.parse(getElement("settings").textContent);
const darkScheme = matchMedia("(prefers-color-scheme: dark)");
const model = new PageModel(saved ? document.title : null);
const signalList = new SignalList(selectRecord);
const mapView = new MapView(tiles, model.view, { onSelect: selectRecord, onPanStart: stopFollowing, onViewChange: storeView });
let routeTimeMs = -Infinity;

const isNight = () => model.preferences.isNight ?? darkScheme.matches;
const areTilesVisible = () => Boolean(tiles) && (tiles.needs_consent ? model.preferences.hasTileConsent : !model.preferences.hidesTiles);

function selectRecord(recordId) {
  model.selectRecord(recordId);
  renderPage();
}

function stopFollowing() {
  model.setView({ isFollowing: false, ...mapView.getView() });
  renderPage();
}

/** Record the user's pan or zoom. A live map continues to follow the station at the new zoom level. */
function storeView(isZoom) {
  if (isZoom || !model.view.isFollowing) {
    model.setView({ isFollowing: model.view.isFollowing && model.isLive, ...mapView.getView() });
  }
  renderPage();
}

/** Move the map as the view requires. Until the user selects a transmitter, all small regions are kept in view. */
function applyView({ rows, selectedRow }) {
  const { view, selection, lastStationPosition } = model;
  if (!view.isFollowing) return;
  if (view.zoom != null) {
    const centre = lastStationPosition ?? (selectedRow?.fix && getFixPosition(selectedRow.fix));
    if (centre) mapView.centreView(centre, view.zoom);
    return;
  }
  const isFitted = ({ fix, isSelected }) => fix && (saved || isSelected || (selection?.isAutomatic && !isWideFix(fix)));
  const positions = saved ? [...saved.route.flat(), ...saved.lines] : lastStationPosition ? [lastStationPosition] : [];
  mapView.fitView(positions, rows.filter(isFitted).map(({ fix }) => fix));
}

function renderPage() {
  const snapshot = model.buildSnapshot();
  const { isConnected, station, rows, selectedRow } = snapshot;
  document.body.classList.toggle("night", isNight());
  document.body.classList.toggle("disconnected", !isConnected);
  getElement("follow").setAttribute("aria-pressed", model.view.isFollowing);
  getElement("night").setAttribute("aria-pressed", isNight());
  getElement("streets").setAttribute("aria-pressed", areTilesVisible());
  renderHeader(isConnected ? model.state.notices : [CONNECTION_ALERT], isConnected ? model.state.rx_freq : null);
  renderGuidance(selectedRow, station, model.isLive);
  signalList.render(rows, model.isLive);
  applyView(snapshot);
  mapView.setTilesVisible(areTilesVisible(), tiles?.needs_consent ? CONSENT_HINT : tileHint ?? "");
  mapView.drawSnapshot(snapshot, model.lastStationPosition);
}

async function fetchJson(path) {
  const response = await fetchWithTimeout(path, REQUEST_TIMEOUT_MS);
  return response.json();
}

async function pollFeed() {
  let route, state;
  try {
    if (Date.now() - routeTimeMs > ROUTE_INTERVAL_MS) route = await fetchJson("route.json");
    state = await fetchJson("state.json");
  } catch {
    routeTimeMs = -Infinity;
  }
  setTimeout(pollFeed, POLL_INTERVAL_MS);
  model.hasPollFailed = !state;
  if (!state) return;
  if (route) {
    mapView.setRoute(route);
    routeTimeMs = Date.now();
  }
  if (state.station) mapView.extendRoute(state.station.at);
  model.setState(state);
  renderPage();
}

function bindControls() {
  const actionsById = {
    "follow": () => (model.view.isFollowing ? stopFollowing() : model.setView({ isFollowing: true, zoom: null, centre: null })),
    "streets": () => model.setPreferences(tiles.needs_consent ? { hasTileConsent: !areTilesVisible() } : { hidesTiles: areTilesVisible() }),
    // Choosing the system's scheme clears the override, so that the page follows the system again.
    "night": () => model.setPreferences({ isNight: isNight() === darkScheme.matches ? !isNight() : null }),
    "zoom-out": () => mapView.zoomBy(-1),
    "zoom-in": () => mapView.zoomBy(1),
  };
  for (const [id, action] of Object.entries(actionsById)) {
    getElement(id).onclick = () => {
      action();
      renderPage();
    };
  }
  getElement("streets").hidden = !tiles;
  darkScheme.onchange = renderPage;
  new ResizeObserver(renderPage).observe(getElement("map"));
  document.addEventListener("visibilitychange", () => model.saveSession());
}

bindControls();
if (saved) {
  document.body.classList.add("saved");
  getElement("follow").textContent = "Fit";
  if (saved.period) getElement("period").textContent = formatPeriod(...saved.period);
  mapView.setRoute(saved.route);
  mapView.addBearingLines(saved.lines);
  model.setState(saved.state);
  renderPage();
} else {
  pollFeed();
  setInterval(() => model.saveSession(), SAVE_INTERVAL_MS);
  // Ages must advance while a request is stalled or failing.
  setInterval(() => Date.now() - model.stateTimeMs > 2 * POLL_INTERVAL_MS && renderPage(), POLL_INTERVAL_MS);
}
