# The public surface of this release. It is never changed.
# In a call, * marks an argument that is given by keyword only.
calls:
  core.estimate: snapshots num_sources *spacing=0.5 *method='ms-kai-esprit' *mu_step=0.1 *known_angles_deg=() *forward_backward=False
    *subarray_size=None *refine=False *remove_dc=False *criterion='robust' *threshold_db=3.0
  core.estimate_covariance: covariance num_sources num_snapshots=None *spacing=0.5 *method='ms-kai-esprit' *mu_step=0.1
    *known_angles_deg=() *forward_backward=False *subarray_size=None *refine=False *remove_dc=False *criterion='robust'
    *threshold_db=3.0
  calibrator: num_channels num_samples=65536 reference_angle_deg=0.0 spacing=0.5 path=None measure_on_start=False
    *settle_samples=0 *center_freq=None *sample_rate=None
  calibrator.calibrate: ''
  calibrator.set_reference_angle_deg: reference_angle_deg
  calibrator.set_spacing: spacing
  calibrator.set_center_freq: center_freq
  calibrator.set_sample_rate: sample_rate
  doa_display: label='' history_s=30.0 stale_after_s=2.0
  doa_display.widget: ''
  doa_estimator: num_channels num_snapshots num_sources=1 *spacing=0.5 *method='ms-kai-esprit' *mu_step=0.1 *known_angles_deg=()
    *forward_backward=False *subarray_size=None *refine=False *remove_dc=False *criterion='robust' *threshold_db=3.0
    *hop=None *reverse_channels=False *spacing_m=None *center_freq=None *sample_rate=None *realtime=False
  doa_estimator.configure: ''
  doa_estimator.set_num_snapshots: num_snapshots
  doa_estimator.set_num_sources: num_sources
  doa_estimator.set_hop: hop
  doa_estimator.set_spacing: spacing
  doa_estimator.set_spacing_m: spacing_m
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
  doa_log: path format='auto'
  ula_source: num_channels angles_deg snr_db=10.0 spacing=0.5 correlation=None seed=None *gain_db=0.0 *phase_deg=0.0
    *delay_samples=0.0 *reference=False *reference_snr_db=30.0
  ula_source.set_angles_deg: angles_deg
  ula_source.set_snr_db: snr_db
  ula_source.set_spacing: spacing
  ula_source.set_correlation: correlation
  ula_source.set_gain_db: gain_db
  ula_source.set_phase_deg: phase_deg
  ula_source.set_delay_samples: delay_samples
  ula_source.set_reference: reference
  ula_source.set_reference_snr_db: reference_snr_db
result: angles_deg num_sources mu power_db snr_db std_deg fit flags reason channels num_snapshots
grc:
  mskai_calibrator:
    parameters: num_channels num_samples measure_on_start path reference_angle_deg spacing settle_samples center_freq
      sample_rate
    inputs: cmd
    outputs: status reference
  mskai_doa_display:
    parameters: label history_s stale_after_s gui_hint
    inputs: doa status
    outputs: ''
  mskai_doa_estimator:
    parameters: num_channels num_snapshots num_sources spacing hop forward_backward refine spacing_m center_freq
      sample_rate realtime reverse_channels remove_dc method mu_step known_angles_deg subarray_size criterion threshold_db
    inputs: cmd
    outputs: doa angle status
  mskai_doa_log:
    parameters: path format
    inputs: doa status
    outputs: ''
  mskai_ula_source:
    parameters: num_channels angles_deg snr_db spacing correlation seed gain_db phase_deg delay_samples reference
      reference_snr_db
    inputs: reference
    outputs: ''
flags:
  estimate: --calibration --center-freq --channel-axis --channels --criterion --format --forward-backward --hop
    --known-angles-deg --method --mu-step --plot --refine --remove-dc --reverse-channels --sample-rate --sample-type
    --snapshots --sources --spacing --spacing-m --subarray-size --threshold-db
  study: --angles-deg --channels --correlation --experiments --methods --out --overwrite --seed --snapshots --snr-db
    --spacing --trials
  doctor: ''
  grc: ''
