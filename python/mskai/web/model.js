/* global computeCourse, findMinimum, formatMegahertz, getFixPosition, isWideFix, wrapSignedDeg */
/* exported PageModel */
// The user's selection, view and preferences, which persist in the browser, and the latest state of the feed.
//
// A target is one row of the feed's state. Its ids are valid only within one run of the flowgraph, so the page keeps an
// EmitterRecord for each transmitter, and associates the targets of each state with the records. The selection, the
// colours and the list order belong to the records.

/**
 * @typedef {object} EmitterRecord
 * @property {number} id Unique among the records.
 * @property {number} colourIndex
 * @property {number} sortFrequencyHz Frequency at creation, so that drift does not reorder the list.
 * @property {number} updateTimeMs Time of the latest association.
 * @property {string} runId Run of the flowgraph in which `key` and `signal` are valid.
 * @property {string} name The latest target's, as are `key`, `signal`, `freq_hz`, `bandwidth_hz` and `bearing`.
 * @property {?object} fix Position and `major_m` of the latest fix, which is retained while the target has none.
 */

/**
 * @typedef {object} Selection
 * @property {number} recordId
 * @property {boolean} isAutomatic The page selected the strongest signal, because the user had selected none.
 * @property {boolean} isCochannel Another transmitter shares the frequency, so position or azimuth must also match.
 */

/**
 * @typedef {object} View
 * @property {boolean} isFollowing
 * @property {?number} zoom The user's zoom level. While following, null fits the station and the fixes.
 * @property {?Position} centre Applies while not following.
 */

const STORAGE_VERSION = 1;
const COLOUR_COUNT = 6; // as in page.css
const MAX_ABSENT_RECORDS = 256; // resource limit
const MIN_CHANNEL_WIDTH_HZ = 3000; // as in messages/band.py
const ACTIVE_TIMEOUT_S = 2; // as in state.py
// The remaining numbers are empirical.
const AZIMUTH_GATE_DEG = 30;
const MIN_POSITION_GATE_M = 50;
const MAX_SAME_FIX_MISMATCH = 3; // a larger jump means that the locator has reassigned the id
const FAILED_POLL_TIMEOUT_MS = 2000; // age of the state at which a failed poll counts as a lost connection
const SLOW_POLL_TIMEOUT_MS = 5000; // the same for a pending poll
const AUTOMATIC_SELECTION_TIMEOUT_MS = 900e3; // after this absence, a selection that the user did not make expires

/** Test whether two targets or records have the same frequency, within half of the narrower bandwidth. */
function isSameChannel(first, second) {
  const widthHz = Math.max(Math.min(first.bandwidth_hz ?? 0, second.bandwidth_hz ?? 0), MIN_CHANNEL_WIDTH_HZ);
  return Math.abs((first.freq_hz ?? 0) - (second.freq_hz ?? 0)) <= widthHz / 2;
}

/** Return the difference between a bearing and the direction to `fix`, or NaN if either is unknown. */
function computeResidualDeg(bearing, fix) {
  if (!fix || !bearing?.from || bearing.azimuth_deg == null) return NaN;
  return computeCourse(bearing.from, getFixPosition(fix)).azimuthDeg - bearing.azimuth_deg;
}

/** Return the disagreement in position or direction between a record and a target. Up to 1 is consistent. */
function computeMismatch(record, target) {
  let positionMismatch = Infinity;
  if (record.fix && target.fix) {
    const { distanceM } = computeCourse(getFixPosition(record.fix), getFixPosition(target.fix));
    // A larger new region must not widen the gate: the first one after a restart contains every nearby transmitter.
    const gateM = record.fix.major_m + Math.min(record.fix.major_m, target.fix.major_m);
    positionMismatch = distanceM / Math.max(gateM, MIN_POSITION_GATE_M);
    if (!isWideFix(target.fix)) return positionMismatch;
  }
  const key = record.bearing?.azimuth_deg != null && target.bearing?.azimuth_deg != null ? "azimuth_deg" : "relative_deg";
  const residualsDeg = record.fix
    ? [computeResidualDeg(target.bearing, record.fix)]
    : [computeResidualDeg(record.bearing, target.fix), record.bearing?.[key] - target.bearing?.[key]];
  const mismatches = residualsDeg.filter(Number.isFinite).map((deg) => Math.abs(wrapSignedDeg(deg)) / AZIMUTH_GATE_DEG);
  return Math.min(positionMismatch, ...mismatches);
}

/**
 * Find the target that continues `record`.
 * @param {EmitterRecord} record
 * @param {object[]} targets
 * @param {string} runId Run of `targets`.
 * @param {boolean} isCochannel Require a consistent position or direction.
 * @returns {object|undefined}
 */
function findTarget(record, targets, runId, isCochannel) {
  const isSameRun = record.runId === runId;
  const isSameSignal = (target) => isSameRun && record.signal != null && target.signal === record.signal;
  const channelTargets = targets.filter((target) => isSameSignal(target) || isSameChannel(record, target));
  const sameFixTarget = channelTargets.find((target) => isSameRun && target.fix && target.key === record.key);
  if (sameFixTarget && (!isCochannel || computeMismatch(record, sameFixTarget) <= MAX_SAME_FIX_MISMATCH)) return sameFixTarget;
  let candidates = channelTargets.filter((target) => !isCochannel || computeMismatch(record, target) <= 1);
  for (const isPreferred of [isSameSignal, (target) => target.fix]) {
    if (candidates.some(isPreferred)) candidates = candidates.filter(isPreferred);
  }
  return findMinimum(candidates, (target) => computeMismatch(record, target));
}

/** A JSON object in web storage. If the browser blocks the storage, nothing persists and the page still works. */
class StoredObject {
  constructor(storageName, key) {
    this.storageName = storageName;
    this.key = `mskai.v${STORAGE_VERSION}.${key}`;
  }

  load(defaults) {
    try {
      return { ...defaults, ...JSON.parse(globalThis[this.storageName].getItem(this.key)) };
    } catch {
      return defaults;
    }
  }

  save(value) {
    try {
      globalThis[this.storageName].setItem(this.key, JSON.stringify(value));
    } catch {
      // The storage is blocked or full.
    }
  }
}

/** All state of the page. The map and the panel are functions of it. */
class PageModel {
  /** @param {?string} savedMapTitle Null for a live map. A saved map's selection and view last as long as its tab. */
  constructor(savedMapTitle) {
    this.isLive = savedMapTitle == null;
    this.preferenceStorage = new StoredObject("localStorage", "preferences");
    this.sessionStorage = this.isLive
      ? new StoredObject("localStorage", "live")
      : new StoredObject("sessionStorage", `saved.${savedMapTitle}`);
    // A null `isNight` follows the system's colour scheme.
    this.preferences = this.preferenceStorage.load({ isNight: null, hasTileConsent: false, hidesTiles: false });
    const session = this.sessionStorage.load({ records: [], selection: null, view: { isFollowing: true, zoom: null } });
    /** @type {EmitterRecord[]} */
    this.records = session.records;
    /** @type {?Selection} */
    this.selection = session.selection;
    /** @type {View} */
    this.view = session.view;
    this.state = { notices: [], station: null, targets: [] };
    this.stateTimeMs = Date.now();
    this.hasPollFailed = false;
    this.targetsByRecord = new Map();
    this.lastStationPosition = null;
  }

  get selectedRecord() {
    return this.records.find(({ id }) => id === this.selection?.recordId);
  }

  saveSession() {
    this.sessionStorage.save({ records: this.records, selection: this.selection, view: this.view });
  }

  setPreferences(changes) {
    this.preferences = { ...this.preferenceStorage.load(this.preferences), ...changes };
    this.preferenceStorage.save(this.preferences);
  }

  setView(changes) {
    Object.assign(this.view, changes);
    this.saveSession();
  }

  /** Select a transmitter on the user's request. */
  selectRecord(recordId) {
    const record = this.records.find(({ id }) => id === recordId);
    if (!this.targetsByRecord.has(record)) return;
    const isCochannel = this.state.targets.filter((target) => isSameChannel(record, target)).length > 1;
    this.selection = { recordId, isAutomatic: false, isCochannel };
    this.saveSession();
  }

  /** Replace the feed's state. This never changes a selection that the user made. */
  setState(state) {
    this.state = state;
    this.stateTimeMs = Date.now();
    this.lastStationPosition = state.station?.at ?? this.lastStationPosition;
    this.associateTargets();
    const absentRecords = this.records.filter((r) => !this.targetsByRecord.has(r) && r !== this.selectedRecord);
    absentRecords.sort((first, second) => second.updateTimeMs - first.updateTimeMs);
    const evictedRecords = new Set(absentRecords.slice(MAX_ABSENT_RECORDS));
    this.records = this.records.filter((record) => !evictedRecords.has(record));
    this.updateSelection();
  }

  /** Associate the selected record first, then records with an unchanged key, then the others. Create the missing. */
  associateTargets() {
    const { targets, run_id: runId } = this.state;
    const { selectedRecord } = this;
    const keys = new Set(targets.map(({ key }) => key));
    const getPriority = (record) => (record === selectedRecord ? 2 : Number(record.runId === runId && keys.has(record.key)));
    const records = [...this.records].sort((first, second) => (
      getPriority(second) - getPriority(first) || second.updateTimeMs - first.updateTimeMs
    ));
    let remainingTargets = targets;
    this.targetsByRecord.clear();
    for (const record of records) {
      const target = findTarget(record, remainingTargets, runId, record === selectedRecord && this.selection.isCochannel);
      if (!target) continue;
      this.updateRecord(record, target);
      remainingTargets = remainingTargets.filter((other) => other !== target);
    }
    for (const target of remainingTargets) this.updateRecord(this.createRecord(target), target);
  }

  createRecord(target) {
    const useCounts = Array(COLOUR_COUNT).fill(0);
    for (const record of new Set([this.selectedRecord, ...this.targetsByRecord.keys()])) {
      if (record) useCounts[record.colourIndex] += 1;
    }
    const id = (this.records.at(-1)?.id ?? 0) + 1;
    const colourIndex = useCounts.indexOf(Math.min(...useCounts));
    this.records.push({ id, colourIndex, sortFrequencyHz: target.freq_hz ?? 0 });
    return this.records.at(-1);
  }

  updateRecord(record, target) {
    const { key, signal, freq_hz, bandwidth_hz, fix, label } = target;
    const name = label ?? (freq_hz ? formatMegahertz(freq_hz) : `No. ${fix?.fix_id ?? signal}`);
    Object.assign(record, { key, signal, freq_hz, bandwidth_hz, label, name });
    Object.assign(record, { runId: this.state.run_id, updateTimeMs: this.stateTimeMs });
    record.bearing = target.bearing ?? record.bearing;
    if (fix) record.fix = { latitude: fix.latitude, longitude: fix.longitude, major_m: fix.major_m };
    if (!isSameChannel(record, { freq_hz: record.sortFrequencyHz, bandwidth_hz })) record.sortFrequencyHz = freq_hz;
    this.targetsByRecord.set(record, target);
  }

  updateSelection() {
    const record = this.selectedRecord;
    if (!record || (this.selection.isAutomatic && this.stateTimeMs - record.updateTimeMs > AUTOMATIC_SELECTION_TIMEOUT_MS)) {
      const candidates = [...this.targetsByRecord].filter(([, { fix, bearing }]) => fix || bearing);
      const [strongestRecord] = findMinimum(candidates, ([, target]) => -(target.snr_db ?? 0)) ?? [];
      this.selection = strongestRecord ? { recordId: strongestRecord.id, isAutomatic: true, isCochannel: false } : null;
    } else if (this.targetsByRecord.get(record)?.fix) {
      this.selection.isCochannel ||= this.state.targets.filter((t) => t.fix && isSameChannel(record, t)).length > 1;
    }
  }

  /**
   * Build what the page shows at this instant. Ages advance between states, and the pose is unknown while disconnected.
   * @returns {{isConnected: boolean, station: ?object, rows: object[], selectedRow: object|undefined}} A row is a target
   *   with its record's `id`, `name` and `colourClass`. The selected record has a row, with `isAbsent`, even without one.
   */
  buildSnapshot() {
    const elapsedMs = this.isLive ? Date.now() - this.stateTimeMs : 0;
    const isConnected = elapsedMs < (this.hasPollFailed ? FAILED_POLL_TIMEOUT_MS : SLOW_POLL_TIMEOUT_MS);
    const advanceAge = (ageS) => (ageS == null ? null : ageS + elapsedMs / 1000);
    const { selectedRecord } = this;
    const records = this.records.filter((record) => this.targetsByRecord.has(record) || record === selectedRecord);
    records.sort((first, second) => first.sortFrequencyHz - second.sortFrequencyHz || first.id - second.id);
    const rows = records.map((record) => {
      const target = this.targetsByRecord.get(record) ?? { isAbsent: true, freq_hz: record.freq_hz, label: record.label };
      return {
        ...target,
        id: record.id,
        name: record.name,
        colourClass: `colour-${record.colourIndex}`,
        isSelected: record === selectedRecord,
        isActive: Boolean(target.on_air) && elapsedMs < 1000 * ACTIVE_TIMEOUT_S,
        ageS: advanceAge(target.age_s),
        fixAgeS: advanceAge(target.fix?.age_s),
      };
    });
    const station = isConnected ? this.state.station : null;
    return { isConnected, station, rows, selectedRow: rows.find(({ isSelected }) => isSelected) };
  }
}
