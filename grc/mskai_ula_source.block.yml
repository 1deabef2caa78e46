id: mskai_ula_source
label: Simulated ULA Source
category: '[MS-KAI DOA]'
flags: [python]

parameters:
- id: num_channels
  label: Channels
  dtype: int
  default: '4'
  hide: part
- id: geometry
  label: Geometry
  dtype: string
  default: line
  options: [line, ring]
  option_labels: [Line, Ring]
  hide: ${ 'all' if positions_m is not None else 'part' if geometry == 'line' else 'none' }
- id: spacing
  label: Spacing (wavelengths)
  dtype: real
  default: '0.5'
  hide: ${ 'part' if positions_m is None else 'all' }
- id: positions_m
  label: Positions (m)
  dtype: raw
  default: None
  hide: ${ 'part' if positions_m is None else 'none' }
- id: angles_deg
  label: Angles (deg)
  dtype: real_vector
  default: '[20]'
- id: snr_db
  label: SNR (dB)
  dtype: real_vector
  default: '10'
  hide: ${ 'all' if town else 'none' }
- id: correlation
  label: Source Correlation
  category: Signals
  dtype: raw
  default: None
  hide: ${ 'part' if correlation is None else 'none' }
- id: elevation_deg
  label: Elevations (deg)
  category: Signals
  dtype: real_vector
  default: '0'
  hide: ${ 'none' if elevation_deg is None or any(elevation_deg) else 'part' }
- id: seed
  label: Seed
  category: Signals
  dtype: raw
  default: None
  hide: part
- id: sample_rate
  label: Sample Rate (Hz)
  category: Signals
  dtype: raw
  default: None
  hide: ${ 'part' if sample_rate is None else 'none' }
- id: center_freq
  label: Center Frequency (Hz)
  category: Signals
  dtype: raw
  default: None
  hide: ${ 'all' if sample_rate is None and positions_m is None else 'part' if center_freq is None else 'none' }
- id: freq_hz
  label: Frequencies (Hz)
  category: Signals
  dtype: raw
  default: None
  hide: ${ 'all' if sample_rate is None else 'part' if freq_hz is None else 'none' }
- id: bandwidth_hz
  label: Bandwidths (Hz)
  category: Signals
  dtype: raw
  default: None
  hide: ${ 'all' if sample_rate is None else 'part' if bandwidth_hz is None else 'none' }
- id: on_s
  label: On (s)
  category: Signals
  dtype: raw
  default: None
  hide: ${ 'all' if sample_rate is None else 'part' if on_s is None else 'none' }
- id: off_s
  label: Off (s)
  category: Signals
  dtype: real_vector
  default: '0'
  hide: ${ 'all' if sample_rate is None else 'none' if off_s is None or any(off_s) else 'part' }
- id: start_s
  label: Start (s)
  category: Signals
  dtype: real_vector
  default: '0'
  hide: ${ 'all' if sample_rate is None else 'none' if start_s is None or any(start_s) else 'part' }
- id: rate_deg_s
  label: Angular Rate (deg/s)
  category: Signals
  dtype: real_vector
  default: '0'
  hide: ${ 'all' if sample_rate is None else 'none' if rate_deg_s is None or any(rate_deg_s) else 'part' }
- id: echoes
  label: Multipath
  category: Site
  dtype: raw
  default: None
  hide: ${ 'none' if echoes else 'part' }
- id: outside_noise_db
  label: External Noise (dB)
  category: Site
  dtype: raw
  default: None
  hide: ${ 'part' if outside_noise_db is None else 'none' }
- id: outside_noise_from
  label: Noise Direction
  category: Site
  dtype: raw
  default: "'sky'"
  options: ["'sky'", "'horizon'"]
  option_labels: [Sky, Horizon]
  hide: ${ 'all' if outside_noise_db is None else 'part' }
- id: town
  label: Town Scenario
  category: Site
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if town else 'part' }
- id: gain_db
  label: Gain Errors (dB)
  category: Receivers
  dtype: real_vector
  default: '0'
  hide: ${ 'none' if gain_db is None or any(gain_db) else 'part' }
- id: phase_deg
  label: Phase Errors (deg)
  category: Receivers
  dtype: real_vector
  default: '0'
  hide: ${ 'none' if phase_deg is None or any(phase_deg) else 'part' }
- id: delay_samples
  label: Delays (samples)
  category: Receivers
  dtype: real_vector
  default: '0'
  hide: ${ 'none' if delay_samples is None or any(delay_samples) else 'part' }
- id: reference
  label: Reference On
  category: Receivers
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: part
- id: reference_snr_db
  label: Reference SNR (dB)
  category: Receivers
  dtype: real
  default: '30'
  hide: part
- id: retune_latency_s
  label: Retune Latency (s)
  category: Receivers
  dtype: real
  default: '0'
  hide: ${ 'none' if retune_latency_s else 'part' }
- id: retune_phases
  label: Phases After Retune
  category: Receivers
  dtype: string
  default: fixed
  options: [fixed, repeatable, random]
  option_labels: [Fixed, Repeatable, Random]
  hide: ${ 'part' if retune_phases == 'fixed' else 'none' }
- id: tag_retunes
  label: Tag Retunes
  category: Receivers
  dtype: bool
  default: 'True'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'part' if tag_retunes else 'none' }

inputs:
- domain: message
  id: reference
  optional: true
- domain: message
  id: cmd
  optional: true

outputs:
- domain: stream
  dtype: complex
  multiplicity: ${ num_channels }
- domain: message
  id: gps
  optional: true
  hide: ${ not town }

asserts:
- |-
  ${ 2 <= num_channels <= 256  # Set Channels to the number of antennas, from 2 to 256. }
- |-
  ${ 1e-6 <= spacing <= 1000  # Give Spacing in wavelengths, from 1e-6 to 1000. A typical value is 0.5 or slightly less. }
- |-
  ${ geometry in ('line', 'ring')  # Choose Geometry from its list, or use a variable that holds 'line' or 'ring'. }
- |-
  ${ geometry != 'ring' or num_channels >= 3  # Geometry Ring requires at least 3 channels. Increase Channels, or choose Line. }
- |-
  ${ angles_deg is not None and all(abs(angle) <= (360 if geometry == 'ring' or positions_m is not None else 90) for angle in angles_deg)  # Give Angles in degrees, such as -30, 20: from -90 to 90 on a line, or from -180 to 180 on a ring. }
- |-
  ${ len(snr_db) in (1, len(angles_deg))  # Give SNR one number, or one for each of the Angles. }
- |-
  ${ correlation is None or hasattr(correlation, '__len__') or abs(correlation) <= 1  # Set Source Correlation to a number from -1 to 1 or a matrix, or leave it None. }
- |-
  ${ seed is None or seed == int(seed) >= 0  # Set Seed to a non-negative integer, or leave it None. }
- |-
  ${ len(gain_db) in (1, num_channels)  # Give Gain Errors one number, or one for each of the {num_channels} channels. }
- |-
  ${ len(phase_deg) in (1, num_channels)  # Give Phase Errors one number, or one for each of the {num_channels} channels. }
- |-
  ${ len(delay_samples) in (1, num_channels)  # Give Delays one number, or one for each of the {num_channels} channels. }
- |-
  ${ -300 <= reference_snr_db <= 300  # Set Reference SNR to a number from -300 to 300 dB. }
- |-
  ${ sample_rate is None or sample_rate > 0  # Give Sample Rate in hertz, such as samp_rate, or leave it None. }
- |-
  ${ sample_rate or freq_hz is bandwidth_hz is on_s is None and not any([*off_s, *start_s, *rate_deg_s])  # Frequencies, bandwidths, bursts and motion need Sample Rate. Set Sample Rate, usually to samp_rate. }
- |-
  ${ center_freq is None or center_freq >= 0  # Give Center Frequency in hertz, such as 433.92e6, or leave it None. }
- |-
  ${ freq_hz is None or isinstance(freq_hz, (int, float)) or not isinstance(freq_hz, str) and len(freq_hz) in (1, len(angles_deg))  # Give Frequencies one number, or one for each of the Angles, or leave it None. }
- |-
  ${ bandwidth_hz is None or isinstance(bandwidth_hz, (int, float)) or not isinstance(bandwidth_hz, str) and len(bandwidth_hz) in (1, len(angles_deg))  # Give Bandwidths one number, or one for each of the Angles, or leave it None. }
- |-
  ${ on_s is None or isinstance(on_s, (int, float)) or not isinstance(on_s, str) and len(on_s) in (1, len(angles_deg))  # Give On one number, or one for each of the Angles, or leave it None. }
- |-
  ${ len(off_s) in (1, len(angles_deg))  # Give Off one number, or one for each of the Angles. }
- |-
  ${ len(start_s) in (1, len(angles_deg))  # Give Start one number, or one for each of the Angles. }
- |-
  ${ len(rate_deg_s) in (1, len(angles_deg))  # Give Angular Rate one number, or one for each of the Angles. }
- |-
  ${ len(elevation_deg) in (1, len(angles_deg)) and all(abs(elevation) <= 90 for elevation in elevation_deg)  # Give Elevations one number from -90 to 90, or one for each of the Angles. }
- |-
  ${ positions_m is None or len(positions_m) == num_channels and all(len(position) in (2, 3) for position in positions_m)  # Give Positions an (x, y) or (x, y, z) in metres for each of the {num_channels} channels, or leave it None. }
- |-
  ${ center_freq or positions_m is None  # Positions requires the wavelength. Set Center Frequency, such as 433.92e6. }
- |-
  ${ echoes is None or all(len(echo) in (3, 4) and echo[0] in range(len(angles_deg)) for echo in echoes)  # Give Multipath as a list of (source, angle, level in dB, Doppler in Hz), such as [(0, 70, -8, 25)]. The source is a zero-based index. }
- |-
  ${ sample_rate or not any(echo[3:] and echo[3] for echo in echoes or ())  # A Doppler shift requires the sample rate. Set Sample Rate, usually to samp_rate. }
- |-
  ${ outside_noise_db is None or -300 <= outside_noise_db <= 300  # Give External Noise in dB relative to the receiver noise, such as 8, or leave it None. }
- |-
  ${ outside_noise_from in ('sky', 'horizon') or abs(outside_noise_from) <= 360  # Choose Sky or Horizon for Noise Direction, or enter the angle of the strongest noise. }
- |-
  ${ not len(angles_deg) or not town  # Town Scenario defines its own transmitters. Leave Angles empty. }
- |-
  ${ (sample_rate or 0) >= 25e3 or not town  # Town Scenario requires a Sample Rate of 25e3 or more. }
- |-
  ${ 1e6 <= (center_freq or 0) <= 1e10 or not town  # Town Scenario requires a Center Frequency from 1e6 to 1e10, such as 433.92e6. }
- |-
  ${ retune_latency_s == 0 or sample_rate and 0 < retune_latency_s <= 1e9  # Set Retune Latency to 0, or to a number of seconds together with Sample Rate. }
- |-
  ${ retune_phases in ('fixed', 'repeatable', 'random')  # Choose Phases After Retune from its list. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: |-
    mskai.ula_source(
        num_channels=${num_channels},
        angles_deg=(${angles_deg}),
        snr_db=(${snr_db}),
        spacing=${spacing},
        correlation=(${correlation or None}),
        seed=${seed or None},
        gain_db=(${gain_db}),
        phase_deg=(${phase_deg}),
        delay_samples=(${delay_samples}),
        reference=${reference},
        reference_snr_db=${reference_snr_db},
        geometry=${geometry},
        sample_rate=${sample_rate or None},
        center_freq=${center_freq or None},
        freq_hz=(${freq_hz or None}),
        bandwidth_hz=(${bandwidth_hz or None}),
        on_s=(${on_s or None}),
        off_s=(${off_s}),
        start_s=(${start_s}),
        rate_deg_s=(${rate_deg_s}),
        positions_m=(${positions_m or None}),
        elevation_deg=(${elevation_deg}),
        echoes=(${echoes or None}),
        outside_noise_db=${outside_noise_db or None},
        outside_noise_from=${outside_noise_from},
        town=${town},
        retune_latency_s=${retune_latency_s},
        retune_phases=${retune_phases},
        tag_retunes=${tag_retunes})
  callbacks:
  - set_angles_deg((${angles_deg}))
  - set_snr_db((${snr_db}))
  - set_spacing(${spacing})
  - set_correlation((${correlation or None}))
  - set_gain_db((${gain_db}))
  - set_phase_deg((${phase_deg}))
  - set_delay_samples((${delay_samples}))
  - set_reference(${reference})
  - set_reference_snr_db(${reference_snr_db})
  - set_sample_rate(${sample_rate or None})
  - set_center_freq(${center_freq or None})
  - set_freq_hz((${freq_hz or None}))
  - set_bandwidth_hz((${bandwidth_hz or None}))
  - set_on_s((${on_s or None}))
  - set_off_s((${off_s}))
  - set_start_s((${start_s}))
  - set_rate_deg_s((${rate_deg_s}))
  - set_elevation_deg((${elevation_deg}))
  - set_echoes((${echoes or None}))
  - set_outside_noise_db(${outside_noise_db or None})
  - set_outside_noise_from(${outside_noise_from})

documentation: |-
  Simulates an antenna array and its receivers, for use without a radio. The block is not throttled, so put a Portable Throttle on one output.

  Most users set:
    Channels, Geometry and Spacing: the same values as in the estimator. Line is a ULA, and Ring is a UCA.
    Positions: an arbitrary array, such as [(0, 0), (0.3, 0), (0, 0.3)], with x to the right and y toward 0 degrees.
    Angles: the angles of arrival, such as -30, 20. An empty field gives only noise.
    SNR: the SNR of each source at one antenna, such as 20, 0. A single value applies to all sources.

  Angles increase clockwise, from -90 to 90 degrees from broadside on a ULA, and from -180 to 180 degrees from antenna 0 on a UCA. The signals are Gaussian by default, and the receiver noise has unit power. Every parameter except Channels, Geometry, Positions, Seed, Town Scenario and the retune settings can change at run time.

  Signals tab:
    Source Correlation: None, one coefficient for every pair of sources (1 is fully coherent), or a matrix.
    Elevations: the elevation of each source above the horizon.
    Seed: an integer makes the samples reproducible.
    Sample Rate: enables the fields below. Each of them takes one value, or one value for each source.
    Frequencies: RF frequencies if Center Frequency is set, and otherwise baseband offsets.
    Bandwidths: None fills the span, and 0 gives a carrier. SNR applies within the bandwidth of the signal, or within the span for a carrier.
    On, Off and Start: the duration, the pause and the start time of periodic bursts.
    Angular Rate: moves the sources around a UCA, or back and forth in front of a ULA.

  Site tab:
    Multipath: [(0, 70, -8, 25)] is a reflection of source 0 from 70 degrees, 8 dB below the direct path, with a Doppler shift of 25 Hz.
    External Noise: the power of noise that enters through the antennas, relative to the receiver noise.
    Noise Direction: that noise comes from the whole sky, from the horizon, or most strongly from an angle that you enter.
    Town Scenario: replaces Angles with a drive past two FM transmitters, with multipath and NLOS intervals. Seed selects the layout. Connect gps to the gps port of a DOA Station.

  Receivers tab:
    Gain Errors, Phase Errors and Delays: receiver errors for testing Array Calibration, with one value for each channel. A delay may be fractional, and a positive delay means that the channel lags.
    Reference On: connects all receivers to one noise source instead of the antennas. The reference port of Array Calibration can control this switch.
    Retune Latency: the delay after which the message (freq . Hz) on cmd takes effect. The antennas do not move, so Spacing scales with the frequency.
    Phases After Retune: Repeatable gives each frequency its own receiver phases, and Random gives new phases at every retune.
    Tag Retunes: marks each retune with an rx_freq tag.

file_format: 1
