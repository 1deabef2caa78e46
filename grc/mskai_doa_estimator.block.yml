id: mskai_doa_estimator
label: MS-KAI-ESPRIT DOA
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
  label: "${ 'Spacing (wavelengths; %.3g m)' % (spacing * 299792458 / center_freq) if all(isinstance(value, (int, float)) and value > 0 for value in (spacing, center_freq)) else 'Spacing (wavelengths)' }"
  dtype: real
  default: '0.5'
  hide: ${ 'all' if spacing_m or radius_m or positions_m is not None else 'none' }
- id: spacing_m
  label: Spacing (m)
  dtype: raw
  default: None
  hide: ${ 'part' if spacing_m is None else 'none' }
- id: radius_m
  label: Radius (m)
  dtype: raw
  default: None
  hide: ${ 'all' if geometry != 'ring' else 'part' if radius_m is None else 'none' }
- id: positions_m
  label: Positions (m)
  dtype: raw
  default: None
  hide: ${ 'part' if positions_m is None else 'none' }
- id: center_freq
  label: Center Frequency (Hz)
  dtype: raw
  default: None
  hide: part
- id: sample_rate
  label: Sample Rate (Hz)
  dtype: raw
  default: None
  hide: part
- id: num_sources
  label: Sources
  dtype: raw
  default: '1'
  options: ["'auto'", '1', '2', '3', '4']
  option_labels: [auto, '1', '2', '3', '4']
- id: bands
  label: Bands
  dtype: raw
  default: None
  options: [None, "'auto'", '[(433.92e6, 12.5e3)]']
  option_labels: ['Off', auto, '[(433.92e6, 12.5e3)]']
  hide: ${ 'part' if bands is None else 'none' }
- id: num_snapshots
  label: Frame (samples)
  dtype: real
  default: '1024'
- id: reverse_channels
  label: Reverse Channels
  category: Array
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if reverse_channels else 'part' }
- id: exclude_channels
  label: Exclude Channels
  category: Array
  dtype: int_vector
  default: '[]'
  hide: ${ 'none' if exclude_channels is None or len(exclude_channels) else 'part' }
- id: sector_deg
  label: Sector (deg)
  category: Array
  dtype: raw
  default: None
  options: [None, '(-30, 30)']
  option_labels: ['All', '(-30, 30)']
  hide: ${ 'part' if sector_deg is None else 'none' }
- id: elevation
  label: Elevation
  category: Array
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if elevation else 'part' }
- id: response
  label: Response File
  category: Array
  dtype: file_open
  default: ''
  hide: ${ 'none' if response else 'part' }
- id: phase_error_deg
  label: Phase Error (deg)
  category: Array
  dtype: raw
  default: None
  hide: ${ 'part' if phase_error_deg is None else 'none' }
- id: remove_dc
  label: Remove DC
  category: Radio
  dtype: raw
  default: None
  options: [None, 'False', 'True']
  option_labels: [Automatic, 'No', 'Yes']
  hide: ${ 'part' if remove_dc is None else 'none' }
- id: full_scale
  label: Full Scale
  category: Radio
  dtype: raw
  default: None
  hide: ${ 'part' if full_scale is None else 'none' }
- id: realtime
  label: Real Time
  category: Radio
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if realtime else 'part' }
- id: settle_samples
  label: Settle (samples)
  category: Radio
  dtype: raw
  default: None
  hide: ${ 'part' if settle_samples is None else 'none' }
- id: hop
  label: Hop (samples)
  category: Radio
  dtype: raw
  default: None
  hide: ${ 'part' if hop is None else 'none' }
- id: hold_center_freq
  label: Hold Center Frequency
  category: Radio
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if hold_center_freq else 'all' if center_freq is None else 'part' }
- id: method
  label: Method
  category: Advanced
  dtype: string
  default: ms-kai-esprit
  options: [ms-kai-esprit, esprit, iesprit, ts-esprit, root-music, music, cg, avf]
  option_labels: [MS-KAI-ESPRIT, ESPRIT, IESPRIT, TS-ESPRIT, Root-MUSIC, MUSIC, CG, AVF]
  hide: ${ 'part' if method == 'ms-kai-esprit' else 'none' }
- id: forward_backward
  label: Forward-Backward
  category: Advanced
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'all' if geometry == 'ring' or response else 'none' if forward_backward else 'part' }
- id: refine
  label: Refine
  category: Advanced
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'all' if (geometry == 'ring' or response) and method not in ('music', 'cg', 'avf') else 'none' if refine else 'part' }
- id: subarray_size
  label: Smoothing Subarray
  category: Advanced
  dtype: raw
  default: None
  hide: ${ 'all' if geometry == 'ring' or response else 'part' if subarray_size is None else 'none' }
- id: known_angles_deg
  label: Known Angles (deg)
  category: Advanced
  dtype: real_vector
  default: '[]'
  hide: ${ 'none' if known_angles_deg is None or len(known_angles_deg) else 'part' if method in ('ms-kai-esprit', 'ts-esprit') else 'all' }
- id: mu_step
  label: Mu Step
  category: Advanced
  dtype: real
  default: '0.1'
  hide: ${ 'part' if method in ('ms-kai-esprit', 'iesprit', 'ts-esprit') else 'all' }
- id: criterion
  label: Order Criterion
  category: Advanced
  dtype: string
  default: robust
  options: [robust, mdl, aic]
  option_labels: [Robust, MDL, AIC]
  hide: ${ 'part' if num_sources == 'auto' else 'all' }
- id: threshold_db
  label: Detection Threshold (dB)
  category: Advanced
  dtype: real
  default: '3'
  hide: ${ 'part' if num_sources == 'auto' and criterion == 'robust' else 'all' }
- id: resolution_hz
  label: Resolution (Hz)
  category: Advanced
  dtype: raw
  default: None
  hide: ${ 'all' if bands is None else 'part' if resolution_hz is None else 'none' }

inputs:
- domain: stream
  dtype: complex
  multiplicity: ${ num_channels }
- domain: message
  id: cmd
  optional: true

outputs:
- domain: message
  id: doa
  optional: true
- domain: message
  id: angle
  optional: true
- domain: message
  id: status
  optional: true
- domain: message
  id: spectrum
  optional: true

asserts:
- |-
  ${ 2 <= num_channels <= 256  # Set Channels to the number of antennas, from 2 to 256. }
- |-
  ${ geometry in ('line', 'ring')  # Choose Geometry from its list, or use a variable that holds 'line' or 'ring'. }
- |-
  ${ geometry != 'ring' or positions_m is not None or num_channels >= 3  # Geometry Ring requires at least 3 channels. Increase Channels, or choose Line. }
- |-
  ${ 1 <= round(num_snapshots) <= 2**30  # Set Frame to the number of samples per estimate, from 1 to 2**30. }
- |-
  ${ subarray_size is None or subarray_size in range(2, num_channels + 1)  # Set Smoothing Subarray to an integer from 2 to the {num_channels} channels, or leave it None. }
- |-
  ${ subarray_size is None or (geometry != 'ring' and response in ('', 'None'))  # Spatial smoothing works only on a line without a Response File. Set Smoothing Subarray to None. }
- |-
  ${ num_sources == 'auto' or num_sources in range(1, num_channels)  # Choose auto for Sources, or an integer that is at least 1 and less than the {num_channels} channels. }
- |-
  ${ num_sources == 'auto' or subarray_size is None or num_sources < subarray_size  # Sources must be fewer than the {subarray_size} elements of a subarray. Reduce Sources, or increase Smoothing Subarray on the Advanced tab. }
- |-
  ${ num_snapshots > 1 or num_sources != 'auto' or forward_backward or subarray_size is not None  # The number of sources cannot be estimated from one sample. Increase Frame, or set Sources to an integer. }
- |-
  ${ known_angles_deg is not None and all(abs(angle) <= (360 if geometry == 'ring' or positions_m is not None else 90) for angle in known_angles_deg)  # Give Known Angles in degrees, such as -30, 20: from -90 to 90 on a line, or from -180 to 180 on a ring. }
- |-
  ${ len(known_angles_deg) < ((subarray_size or num_channels) - 1 if num_sources == 'auto' else num_sources)  # Known Angles must have fewer entries than there are sources. Remove an angle, or increase Sources. }
- |-
  ${ 1e-6 <= spacing <= 1000  # Give Spacing in wavelengths, from 1e-6 to 1000. A typical value is 0.5 or slightly less. }
- |-
  ${ hop is None or round(hop) >= 1  # Set Hop to 1 or more samples, or leave it None for consecutive frames. }
- |-
  ${ hop is None or hop >= num_snapshots or num_channels * num_snapshots <= 2**27  # Overlapping frames of this length need more than 1 GB of memory. Set Hop to at least Frame, or reduce Frame. }
- |-
  ${ center_freq is None or center_freq >= 0  # Give Center Frequency in hertz, such as 433.92e6, or leave it None. }
- |-
  ${ sample_rate is None or sample_rate > 0  # Give Sample Rate in hertz, such as samp_rate, or leave it None. }
- |-
  ${ spacing_m is None or spacing_m > 0  # Give Spacing (m) as the distance between adjacent antennas in metres, or leave it None. }
- |-
  ${ spacing_m is None or center_freq  # Spacing (m) requires the wavelength. Set Center Frequency. }
- |-
  ${ radius_m is None or radius_m > 0  # Give Radius as the distance from the center of the ring to an antenna in metres, or leave it None. }
- |-
  ${ radius_m is None or geometry == 'ring'  # Radius applies only to a ring. Set Radius to None, or Geometry to Ring. }
- |-
  ${ radius_m is None or spacing_m is None  # Radius and Spacing (m) both specify the array size. Set one of them to None. }
- |-
  ${ radius_m is None or center_freq  # Radius requires the wavelength. Set Center Frequency. }
- |-
  ${ positions_m is None or len(positions_m) == num_channels and all(len(position) in (2, 3) for position in positions_m)  # Give Positions as (x, y) or (x, y, z) in metres for each of the {num_channels} channels, such as (0, 0), (0.3, 0), (0, 0.3). }
- |-
  ${ positions_m is None or (spacing_m is None and radius_m is None and not reverse_channels)  # Positions defines the array size and the channel order. Set Spacing (m) and Radius to None, and Reverse Channels to No. }
- |-
  ${ positions_m is None or center_freq  # Positions requires the wavelength. Set Center Frequency. }
- |-
  ${ not elevation or geometry == 'ring' or positions_m is not None  # A linear array cannot estimate elevation. Set Elevation to No, choose Ring, or give Positions. }
- |-
  ${ sector_deg is None or (len(sector_deg) == 2 and -360 <= sector_deg[0] < sector_deg[1] <= 360)  # Give Sector as (minimum, maximum) in degrees, such as (-30, 30), or choose All. }
- |-
  ${ exclude_channels is not None and set(exclude_channels) <= set(range(num_channels)) and (not len(exclude_channels) or num_channels - len(set(exclude_channels)) > (1 if num_sources == 'auto' else num_sources))  # Give Exclude Channels as zero-based indices, such as 2, 4, and keep more channels than there are Sources. }
- |-
  ${ not hold_center_freq or center_freq is not None  # Hold Center Frequency requires a frequency. Give Center Frequency, or set Hold Center Frequency to No. }
- |-
  ${ full_scale is None or full_scale > 0  # Set Full Scale to the value of I or Q at which the receiver clips, such as 1, or leave it None. }
- |-
  ${ phase_error_deg is None or 0 <= phase_error_deg <= 180  # Set Phase Error to a number of degrees from 0 to 180, or leave it None. }
- |-
  ${ remove_dc in (None, False, True)  # Choose Remove DC from its list, or use a variable that holds None, False or True. }
- |-
  ${ settle_samples is None or 0 <= round(settle_samples) <= 2**48  # Set Settle to 0 or more samples, such as samp_rate/10, or leave it None. }
- |-
  ${ bands is None or isinstance(bands, str) and bands == 'auto' or len(bands) and all(width > 0 for _, width in bands)  # Choose Off or auto for Bands, or list them as (frequency, width) in hertz, such as (433.92e6, 12.5e3), (434.1e6, 25e3). }
- |-
  ${ bands is None or sample_rate  # Bands requires the sample rate. Set Sample Rate, usually to samp_rate. }
- |-
  ${ resolution_hz is None or resolution_hz > 0  # Give Resolution in hertz, or leave it None for the default. }
- |-
  ${ method in ('ms-kai-esprit', 'esprit', 'iesprit', 'ts-esprit', 'root-music', 'music', 'cg', 'avf')  # Choose Method from its list, or use a variable that holds one of them in lower case. }
- |-
  ${ 0.001 <= mu_step <= 1  # Set Mu Step to a number from 0.001 to 1. }
- |-
  ${ criterion in ('robust', 'mdl', 'aic')  # Choose Order Criterion from its list, or use a variable that holds one of them in lower case. }
- |-
  ${ 0 <= threshold_db <= 100  # Set Detection Threshold to a number from 0 to 100 dB. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: |-
    mskai.doa_estimator(
        num_channels=${num_channels},
        num_snapshots=round(${num_snapshots}),
        num_sources=${num_sources},
    % if spacing_m() is None and radius_m() is None and positions_m() is None:
        spacing=${spacing},
    % endif
        hop=${f'round({hop})' if isinstance(hop(), float) else hop or None},
        forward_backward=${forward_backward},
        refine=${refine},
        spacing_m=${spacing_m or None},
        center_freq=${center_freq or None},
        sample_rate=${sample_rate or None},
        realtime=${realtime},
        reverse_channels=${reverse_channels},
        remove_dc=${remove_dc or None},
        method=${method},
        mu_step=${mu_step},
        known_angles_deg=(${known_angles_deg}),
        subarray_size=${subarray_size or None},
        criterion=${criterion},
        threshold_db=${threshold_db},
        geometry=${geometry},
        radius_m=${radius_m or None},
        positions_m=(${positions_m or None}),
        elevation=${elevation},
        exclude_channels=(${exclude_channels}),
        sector_deg=(${sector_deg}),
        phase_error_deg=${phase_error_deg or None},
        hold_center_freq=${hold_center_freq},
        full_scale=${full_scale or None},
        bands=(${bands or None}),
        resolution_hz=${resolution_hz or None},
        settle_samples=${f'round({settle_samples})' if isinstance(settle_samples(), float) else settle_samples or None},
        response=${None if response == "'None'" else response})
  callbacks:
  # These limit each other, so one variable may have to change them together.
  # The names are quoted, or GRC would put "self." before any that a variable shares.
  - |-
    configure(**{'num_sources': ${num_sources}, 'subarray_size': ${subarray_size or None}, 'known_angles_deg': (${known_angles_deg})})
  - |-
    configure(**{'geometry': ${geometry}, 'spacing_m': ${spacing_m or None}, 'radius_m': ${radius_m or None}, 'positions_m': (${positions_m or None})})
  - set_num_snapshots(round(${num_snapshots}))
  - set_num_sources(${num_sources})
  - set_spacing(${spacing if spacing_m() is None and radius_m() is None and positions_m() is None else 0.5})
  - set_hop(${f'round({hop})' if isinstance(hop(), float) else hop or None})
  - set_forward_backward(${forward_backward})
  - set_refine(${refine})
  - set_center_freq(${center_freq or None})
  - set_spacing_m(${spacing_m or None})
  - set_sample_rate(${sample_rate or None})
  - set_realtime(${realtime})
  - set_reverse_channels(${reverse_channels})
  - set_remove_dc(${remove_dc or None})
  - set_method(${method})
  - set_mu_step(${mu_step})
  - set_known_angles_deg((${known_angles_deg}))
  - set_subarray_size(${subarray_size or None})
  - set_criterion(${criterion})
  - set_threshold_db(${threshold_db})
  - set_geometry(${geometry})
  - set_radius_m(${radius_m or None})
  - set_positions_m((${positions_m or None}))
  - set_elevation(${elevation})
  - set_exclude_channels((${exclude_channels}))
  - set_sector_deg((${sector_deg}))
  - set_phase_error_deg(${phase_error_deg or None})
  - set_hold_center_freq(${hold_center_freq})
  - set_full_scale(${full_scale or None})
  - set_bands((${bands or None}))
  - set_resolution_hz(${resolution_hz or None})
  - set_settle_samples(${f'round({settle_samples})' if isinstance(settle_samples(), float) else settle_samples or None})
  # GRC would leave out the block's name if the file's held "self.".
  - self.${id}.set_response(${None if response == "'None'" else response})

documentation: |-
  Estimates the direction of arrival (DOA, or AoA) of the signals at an antenna array. Connect the channels in the order of the antennas. With a real radio, put Array Calibration before this block, unless the radio calibrates itself.

  Most users set:
    Channels: the number of antennas.
    Geometry: Line is a uniform linear array (ULA), and Ring is a uniform circular array (UCA), as on a KrakenSDR.
    The array size, in one of four ways: the element Spacing in wavelengths or in metres, the Radius of a UCA, or arbitrary Positions as (x, y) or (x, y, z) for each channel, with x to the right and y toward 0 degrees. A size in metres requires Center Frequency. A spacing in wavelengths applies at Center Frequency, and scales with each retune.
    Sources: the number of transmitters. The value auto estimates this number, and acts as a squelch.
    Bands: estimates a separate bearing for each signal in the span. The value auto detects the signals, or you can list them as (frequency, width) in hertz. Bands requires Sample Rate.
    Frame: the number of samples per estimate. A longer frame reduces the noise and increases the latency.

  Angles increase clockwise as seen from above. On a ULA, they range from -90 to 90 degrees from broadside, and are positive toward the last antenna. On a UCA, they range from -180 to 180 degrees from antenna 0, with the antennas numbered clockwise.

  Ports:
    doa: the angles of each frame, with the quality keys usable, is_echo and uncertainty_deg.
    angle: the strongest usable bearing that is not a multipath component, for QT GUI Compass or Message Pair to Var.
    status: the reason why frames gave no angle.
    spectrum: the Capon (MVDR) spatial spectrum in dB as a PDU, at most ten times per second.
    cmd: accepts a pair or a dict of parameter ids and new values. freq is a synonym of center_freq. Every parameter except Channels can change at run time.

  Array tab:
    Reverse Channels: input 0 is the last element of a ULA, or a UCA is numbered counterclockwise.
    Exclude Channels: the indices of inputs to ignore, such as that of a faulty antenna.
    Sector: the range of angles that contains the sources. It resolves the grating lobes of an array with more than half a wavelength between elements.
    Elevation: also estimates the elevation of each source. A linear array cannot do this.
    Response File: the measured array response from mskai fit-response, which corrects mutual coupling.
    Phase Error: the expected RMS phase error of each channel after calibration. None assumes 5 degrees if there is only one more channel than sources, and otherwise estimates the error from each frame.

  Radio tab:
    Remove DC: Automatic subtracts a significant DC offset, such as LO leakage, from each frame. Choose No to keep a carrier at exactly 0 Hz.
    Full Scale: the value of I or Q at which the receiver clips, often 1. Frames that reach it are flagged as clipped.
    Real Time: if the CPU load is too high, frames are skipped and reported on status, so that the radio does not overflow.
    Settle: the number of samples to discard after a start or a retune. None discards 0.25 s after each retune.
    Hop: the number of samples between the starts of two frames. None gives consecutive frames, so that no burst is missed.
    Hold Center Frequency: keeps Center Frequency regardless of the radio's tags, for example behind a frequency converter.

  Advanced tab:
    Method: the DOA algorithm. Mu Step is the grid step of the reliability factor in MS-KAI-ESPRIT.
    Forward-Backward and Refine: enable both for closely spaced or coherent sources on a ULA. With both disabled, the block runs the published algorithm.
    Smoothing Subarray: the number of elements in each subarray for spatial smoothing, which separates coherent multipath on a ULA.
    Known Angles: the angles of sources whose direction is already known.
    Order Criterion: the test with which auto estimates the number of sources.
    Detection Threshold: increase it if auto reports false sources.
    Resolution: the frequency resolution of Bands. None derives it from Sample Rate and Frame.

file_format: 1
