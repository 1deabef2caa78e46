# The documented public API of this release. Never edit this file.
# In a call, * marks a keyword-only argument.
calls:
  core.estimate: snapshots num_sources *spacing=0.5 *geometry='line' *method='ms-kai-esprit' *mu_step=0.1
    *known_angles_deg=() *forward_backward=False *subarray_size=None *refine=False *remove_dc=False *criterion='robust'
    *threshold_db=3.0 *phase_error_deg=0.0 *positions=None *elevation=False *exclude_channels=()
  core.estimate_covariance: covariance num_sources num_snapshots=None *spacing=0.5 *geometry='line' *method='ms-kai-esprit'
    *mu_step=0.1 *known_angles_deg=() *forward_backward=False *subarray_size=None *refine=False *remove_dc=False
    *criterion='robust' *threshold_db=3.0 *phase_error_deg=0.0 *positions=None *elevation=False *exclude_channels=()
  core.spectrum: snapshots method='bartlett' num_sources='auto' *angles_deg=None *spacing=0.5 *geometry='line'
    *positions=None *elevation=False *exclude_channels=() *remove_dc=False
  analyse: samples num_snapshots num_sources=1
  beamformer: num_channels angle_deg=None freq_hz=None *geometry='line' *spacing=0.5 *spacing_m=None *radius_m=None
    *positions_m=None *center_freq=None *reverse_channels=False *exclude_channels=() *response=None
  beamformer.configure: ''
  beamformer.set_angle_deg: angle_deg
  beamformer.set_freq_hz: freq_hz
  beamformer.set_center_freq: center_freq
  calibrator: num_channels num_samples=65536 reference_angle_deg=0.0 spacing=0.5 path=None measure_on_start=False
    *settle_samples=0 *center_freq=None *sample_rate=None *geometry='line' *spacing_m=None *radius_m=None
    *reverse_channels=False *over_the_air=False *hold_center_freq=False *full_scale=None *positions_m=None
    *exclude_channels=()
  calibrator.calibrate: ''
  calibrator.configure: ''
  calibrator.set_reference_angle_deg: reference_angle_deg
  calibrator.set_over_the_air: over_the_air
  calibrator.set_geometry: geometry
  calibrator.set_spacing: spacing
  calibrator.set_spacing_m: spacing_m
  calibrator.set_radius_m: radius_m
  calibrator.set_positions_m: positions_m
  calibrator.set_exclude_channels: exclude_channels
  calibrator.set_reverse_channels: reverse_channels
  calibrator.set_center_freq: center_freq
  calibrator.set_hold_center_freq: hold_center_freq
  calibrator.set_sample_rate: sample_rate
  calibrator.set_full_scale: full_scale
  doa_display: label='' history_s=30.0 stale_after_s=2.0 north_up=False
  doa_display.widget: ''
  doa_display.set_north_up: north_up
  doa_estimator: num_channels num_snapshots num_sources=1 *geometry='line' *spacing=0.5 *spacing_m=None
    *radius_m=None *positions_m=None *elevation=False *exclude_channels=() *reverse_channels=False *response=None
    *phase_error_deg=0.0 *center_freq=None *sample_rate=None *hold_center_freq=False *settle_samples=0
    *full_scale=None *remove_dc=False *bands=None *resolution_hz=None *hop=None *realtime=False *method='ms-kai-esprit'
    *mu_step=0.1 *known_angles_deg=() *forward_backward=False *subarray_size=None *refine=False *criterion='robust'
    *threshold_db=3.0
  doa_estimator.configure: ''
  doa_estimator.set_num_snapshots: num_snapshots
  doa_estimator.set_num_sources: num_sources
  doa_estimator.set_hop: hop
  doa_estimator.set_spacing: spacing
  doa_estimator.set_spacing_m: spacing_m
  doa_estimator.set_radius_m: radius_m
  doa_estimator.set_positions_m: positions_m
  doa_estimator.set_elevation: elevation
  doa_estimator.set_exclude_channels: exclude_channels
  doa_estimator.set_geometry: geometry
  doa_estimator.set_response: response
  doa_estimator.set_phase_error_deg: phase_error_deg
  doa_estimator.set_bands: bands
  doa_estimator.set_resolution_hz: resolution_hz
  doa_estimator.set_full_scale: full_scale
  doa_estimator.set_settle_samples: settle_samples
  doa_estimator.set_hold_center_freq: hold_center_freq
  doa_estimator.set_center_freq: center_freq
  doa_estimator.set_sample_rate: sample_rate
  doa_estimator.set_realtime: realtime
  doa_estimator.set_reverse_channels: reverse_channels
  doa_estimator.set_method: method
  doa_estimator.set_mu_step: mu_step
  doa_estimator.set_known_angles_deg: known_angles_deg
  doa_estimator.set_forward_backward: forward_backward
  doa_estimator.set_subarray_size: subarray_size
  doa_estimator.set_refine: refine
  doa_estimator.set_remove_dc: remove_dc
  doa_estimator.set_criterion: criterion
  doa_estimator.set_threshold_db: threshold_db
  doa_log: path format='auto' only_transmissions=False
  doa_tracker: interval_s=0.1 forget_s=3.0
  locator: range_m=20000 interval_s=1.0 forget_s=None
  map_feed: name http='127.0.0.1:8081' cot=None *relative=False *max_age_s=3.0 *range_m=10000.0 *tiles='https://tile.openstreetmap.org/{z}/{x}/{y}.png'
  station: latitude=None longitude=None heading_deg=0.0 gpsd=None
  station.configure: ''
  station.set_latitude: latitude
  station.set_longitude: longitude
  station.set_position: latitude longitude
  station.set_heading_deg: heading_deg
  ula_source: num_channels angles_deg snr_db=10.0 spacing=0.5 correlation=None seed=None *gain_db=0.0
    *phase_deg=0.0 *delay_samples=0.0 *reference=False *reference_snr_db=30.0 *geometry='line' *sample_rate=None
    *center_freq=None *freq_hz=None *bandwidth_hz=None *on_s=None *off_s=0.0 *start_s=0.0 *rate_deg_s=0.0
    *positions_m=None *elevation_deg=0.0 *echoes=None *outside_noise_db=None *outside_noise_from='sky'
    *town=False
  ula_source.set_angles_deg: angles_deg
  ula_source.set_snr_db: snr_db
  ula_source.set_spacing: spacing
  ula_source.set_correlation: correlation
  ula_source.set_gain_db: gain_db
  ula_source.set_phase_deg: phase_deg
  ula_source.set_delay_samples: delay_samples
  ula_source.set_reference: reference
  ula_source.set_reference_snr_db: reference_snr_db
  ula_source.set_sample_rate: sample_rate
  ula_source.set_center_freq: center_freq
  ula_source.set_freq_hz: freq_hz
  ula_source.set_bandwidth_hz: bandwidth_hz
  ula_source.set_on_s: on_s
  ula_source.set_off_s: off_s
  ula_source.set_start_s: start_s
  ula_source.set_rate_deg_s: rate_deg_s
  ula_source.set_elevation_deg: elevation_deg
  ula_source.set_echoes: echoes
  ula_source.set_outside_noise_db: outside_noise_db
  ula_source.set_outside_noise_from: outside_noise_from
result: angles_deg num_sources mu power_db snr_db std_deg fit flags reason channels num_snapshots uncertainty_deg
  usable is_echo elevation_deg elevation_uncertainty_deg
grc:
  mskai_beamformer:
    parameters: num_channels angle_deg freq_hz geometry spacing spacing_m radius_m positions_m center_freq
      reverse_channels exclude_channels response
    inputs: doa
    outputs: ''
  mskai_calibrator:
    parameters: num_channels settle_samples path measure_on_start exclude_channels num_samples reference_angle_deg
      over_the_air geometry spacing spacing_m radius_m positions_m reverse_channels center_freq hold_center_freq
      sample_rate full_scale
    inputs: cmd
    outputs: status reference
  mskai_doa_display:
    parameters: label north_up history_s stale_after_s gui_hint
    inputs: doa status
    outputs: ''
  mskai_doa_estimator:
    parameters: num_channels geometry spacing spacing_m radius_m positions_m center_freq sample_rate num_sources
      bands num_snapshots reverse_channels exclude_channels elevation response phase_error_deg remove_dc
      full_scale realtime settle_samples hop hold_center_freq method forward_backward refine subarray_size
      known_angles_deg mu_step criterion threshold_db resolution_hz
    inputs: cmd
    outputs: doa angle status
  mskai_doa_log:
    parameters: path format only_transmissions
    inputs: doa status
    outputs: ''
  mskai_doa_tracker:
    parameters: interval_s forget_s
    inputs: doa status
    outputs: doa status
  mskai_locator:
    parameters: range_m interval_s forget_s
    inputs: doa status cmd
    outputs: fix
  mskai_map_feed:
    parameters: station_name http tiles relative max_age_s cot range_m
    inputs: doa status fix
    outputs: ''
  mskai_station:
    parameters: source latitude longitude gpsd heading_deg
    inputs: doa status cmd gps
    outputs: doa status
  mskai_throttle:
    parameters: paced_by sample_rate vlen
    inputs: ''
    outputs: ''
  mskai_ula_source:
    parameters: num_channels geometry spacing positions_m angles_deg snr_db correlation elevation_deg
      seed sample_rate center_freq freq_hz bandwidth_hz on_s off_s start_s rate_deg_s echoes outside_noise_db
      outside_noise_from town gain_db phase_deg delay_samples reference reference_snr_db
    inputs: reference
    outputs: gps
flags:
  estimate: --bands --calibration --center-freq --channel-axis --channels --criterion --elevation --exclude-channels
    --forget-s --format --forward-backward --full-scale --geometry --hold-center-freq --hop --interval-s
    --known-angles-deg --layout --method --mu-step --phase-error-deg --plot --positions-m --radius-m --refine
    --remove-dc --resolution-hz --response --reverse-channels --sample-rate --sample-type --settle-samples
    --snapshots --sources --spacing --spacing-m --subarray-size --threshold-db --track --variable
  fit-response: --angles-deg --calibration --center-freq --channel-axis --channels --exclude-channels
    --geometry --layout --out --plot --positions-m --radius-m --remove-dc --reverse-channels --sample-type
    --spacing --spacing-m --variable
  locate: --format --html --range-m --tiles
  summary: --forget-s --format --plot --sample-rate
  study: --angles-deg --center-freq --channels --correlation --experiments --geometry --methods --out
    --overwrite --positions-m --seed --snapshots --snr-db --spacing --trials
  doctor: ''
  grc: ''
messages:
  doa: angles_deg offset num_snapshots num_sources mu power_db snr_db std_deg uncertainty_deg fit flags
    rx_time rx_freq unix_time elapsed_s geometry freq_hz bandwidth_hz band_listed azimuth_deg heading_deg
    latitude longitude track_id rate_deg_s unheard_s usable is_echo elevation_deg elevation_uncertainty_deg
    broadside_deg
  status: reason offset frames channels unix_time elapsed_s track_id geometry broadside_deg start_s duration_s
    freq_hz bandwidth_hz angle_deg azimuth_deg uncertainty_deg power_db snr_db
  calibration_status: ok offset gain_db phase_deg delay_samples delay_measured coherence saved reason
    channels unix_time
  fix: fix_id latitude longitude major_m minor_m major_azimuth_deg num_places flags freq_hz bandwidth_hz
    unix_time
