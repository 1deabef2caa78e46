id: mskai_calibrator
label: Array Calibration
category: '[MS-KAI DOA]'
flags: [python]

parameters:
- id: num_channels
  label: Channels
  dtype: int
  default: '4'
  hide: part
- id: settle_samples
  label: Settle (samples)
  dtype: real
  default: '0'
  hide: ${ 'none' if settle_samples else 'part' }
- id: path
  label: File
  dtype: file_save
  default: ''
  hide: ${ 'none' if path else 'part' }
- id: measure_on_start
  label: Measure on Start
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
- id: measure_on_retune
  label: Measure on Retune
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if measure_on_retune else 'part' }
- id: per_frequency
  label: Per Frequency
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if per_frequency else 'part' }
- id: exclude_channels
  label: Exclude Channels
  dtype: int_vector
  default: '[]'
  hide: ${ 'none' if exclude_channels is None or len(exclude_channels) else 'part' }
- id: num_samples
  label: Length (samples)
  category: Reference
  dtype: real
  default: '65536'
- id: reference_angle_deg
  label: Reference Angle (deg)
  category: Reference
  dtype: real
  default: '0'
  hide: ${ 'none' if reference_angle_deg else 'part' }
- id: over_the_air
  label: Over the Air
  category: Reference
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if over_the_air else 'all' if reference_angle_deg else 'part' }
- id: geometry
  label: Geometry
  category: Reference
  dtype: string
  default: line
  options: [line, ring]
  option_labels: [Line, Ring]
  hide: ${ 'none' if (reference_angle_deg or over_the_air) and positions_m is None else 'all' }
- id: spacing
  label: "${ 'Spacing (wavelengths; %.3g m)' % (spacing * 299792458 / center_freq) if all(isinstance(value, (int, float)) and value > 0 for value in (spacing, center_freq)) else 'Spacing (wavelengths)' }"
  category: Reference
  dtype: real
  default: '0.5'
  hide: ${ 'all' if not (reference_angle_deg or over_the_air) or spacing_m or radius_m or positions_m is not None else 'none' }
- id: spacing_m
  label: Spacing (m)
  category: Reference
  dtype: raw
  default: None
  hide: ${ 'all' if not (reference_angle_deg or over_the_air) else 'part' if spacing_m is None else 'none' }
- id: radius_m
  label: Radius (m)
  category: Reference
  dtype: raw
  default: None
  hide: ${ 'all' if not (reference_angle_deg or over_the_air) or geometry != 'ring' else 'part' if radius_m is None else 'none' }
- id: positions_m
  label: Positions (m)
  category: Reference
  dtype: raw
  default: None
  hide: ${ 'all' if not (reference_angle_deg or over_the_air) else 'part' if positions_m is None else 'none' }
- id: reverse_channels
  label: Reverse Channels
  category: Reference
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'all' if not (reference_angle_deg or over_the_air) else 'none' if reverse_channels else 'part' }
- id: center_freq
  label: Center Frequency (Hz)
  category: Radio
  dtype: raw
  default: None
  hide: ${ 'part' if center_freq is None else 'none' }
- id: hold_center_freq
  label: Hold Center Frequency
  category: Radio
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if hold_center_freq else 'all' if center_freq is None else 'part' }
- id: sample_rate
  label: Sample Rate (Hz)
  category: Radio
  dtype: raw
  default: None
  hide: ${ 'part' if sample_rate is None else 'none' }
- id: full_scale
  label: Full Scale
  category: Radio
  dtype: raw
  default: None
  hide: ${ 'part' if full_scale is None else 'none' }

inputs:
- domain: stream
  dtype: complex
  multiplicity: ${ num_channels }
- domain: message
  id: cmd
  optional: true

outputs:
- domain: stream
  dtype: complex
  multiplicity: ${ num_channels }
- domain: message
  id: status
  optional: true
- domain: message
  id: reference
  optional: true

asserts:
- |-
  ${ 2 <= num_channels <= 256  # Set Channels to the number of antennas, from 2 to 256. }
- |-
  ${ 512 <= round(num_samples) <= 2**24  # Set Length to a number of samples from 512 to 2**24. }
- |-
  ${ round(num_samples) * num_channels <= 2**27  # A measurement of this length on {num_channels} channels needs more than 1 GB of memory. Reduce Length. }
- |-
  ${ 0 <= round(settle_samples) <= 2**40  # Set Settle to 0 or more samples, such as samp_rate/2. }
- |-
  ${ geometry in ('line', 'ring')  # Choose Geometry from its list, or use a variable that holds 'line' or 'ring'. }
- |-
  ${ geometry != 'ring' or positions_m is not None or num_channels >= 3  # Geometry Ring requires at least 3 channels. Increase Channels, or choose Line. }
- |-
  ${ abs(reference_angle_deg) <= (360 if geometry == 'ring' or positions_m is not None else 90)  # Give Reference Angle in degrees, from -90 to 90 on a line or from -180 to 180 on a ring. Use 0 for a splitter. }
- |-
  ${ 1e-6 <= spacing <= 1000  # Give Spacing in wavelengths, from 1e-6 to 1000. A typical value is 0.5 or slightly less. }
- |-
  ${ center_freq is None or center_freq >= 0  # Give Center Frequency in hertz, such as 433.92e6, or leave it None. }
- |-
  ${ sample_rate is None or sample_rate > 0  # Give Sample Rate in hertz, such as samp_rate, or leave it None. }
- |-
  ${ spacing_m is None or spacing_m > 0  # Give Spacing (m) as the distance between adjacent antennas in metres, or leave it None. }
- |-
  ${ spacing_m is None or center_freq  # Spacing (m) requires the wavelength. Set Center Frequency on the Radio tab. }
- |-
  ${ radius_m is None or radius_m > 0  # Give Radius as the distance from the center of the ring to an antenna in metres, or leave it None. }
- |-
  ${ radius_m is None or geometry == 'ring'  # Radius applies only to a ring. Set Radius to None, or Geometry to Ring. }
- |-
  ${ radius_m is None or spacing_m is None  # Radius and Spacing (m) both specify the array size. Set one of them to None. }
- |-
  ${ radius_m is None or center_freq  # Radius requires the wavelength. Set Center Frequency on the Radio tab. }
- |-
  ${ positions_m is None or len(positions_m) == num_channels and all(len(position) in (2, 3) for position in positions_m)  # Give Positions as (x, y) or (x, y, z) in metres for each of the {num_channels} channels, such as (0, 0), (0.3, 0), (0, 0.3). }
- |-
  ${ positions_m is None or (spacing_m is None and radius_m is None and not reverse_channels)  # Positions defines the array size and the channel order. Set Spacing (m) and Radius to None, and Reverse Channels to No. }
- |-
  ${ positions_m is None or center_freq  # Positions requires the wavelength. Set Center Frequency on the Radio tab. }
- |-
  ${ exclude_channels is not None and set(exclude_channels) <= set(range(num_channels)) and (not len(exclude_channels) or num_channels - len(set(exclude_channels)) >= 2)  # Give Exclude Channels as zero-based indices, such as 2, 4, and keep at least two channels. }
- |-
  ${ full_scale is None or full_scale > 0  # Set Full Scale to the value of I or Q at which the receiver clips, such as 1, or leave it None. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: |-
    mskai.calibrator(
        num_channels=${num_channels},
        num_samples=round(${num_samples}),
        reference_angle_deg=${reference_angle_deg},
    % if spacing_m() is None and radius_m() is None and positions_m() is None:
        spacing=${spacing},
    % endif
        path=${path},
        measure_on_start=${measure_on_start},
        measure_on_retune=${measure_on_retune},
        per_frequency=${per_frequency},
        settle_samples=round(${settle_samples}),
        center_freq=${center_freq or None},
        sample_rate=${sample_rate or None},
        over_the_air=${over_the_air},
        geometry=${geometry},
        spacing_m=${spacing_m or None},
        radius_m=${radius_m or None},
        positions_m=(${positions_m or None}),
        exclude_channels=(${exclude_channels}),
        reverse_channels=${reverse_channels},
        hold_center_freq=${hold_center_freq},
        full_scale=${full_scale or None})
  callbacks:
  # These limit each other, so one variable may have to change them together.
  # The names are quoted, or GRC would put "self." before any that a variable shares.
  - |-
    configure(**{'geometry': ${geometry}, 'spacing_m': ${spacing_m or None}, 'radius_m': ${radius_m or None}, 'positions_m': (${positions_m or None})})
  - set_reference_angle_deg(${reference_angle_deg})
  - set_spacing(${spacing if spacing_m() is None and radius_m() is None and positions_m() is None else 0.5})
  - set_center_freq(${center_freq or None})
  - set_sample_rate(${sample_rate or None})
  - set_over_the_air(${over_the_air})
  - set_geometry(${geometry})
  - set_spacing_m(${spacing_m or None})
  - set_radius_m(${radius_m or None})
  - set_positions_m((${positions_m or None}))
  - set_exclude_channels((${exclude_channels}))
  - set_reverse_channels(${reverse_channels})
  - set_hold_center_freq(${hold_center_freq})
  - set_full_scale(${full_scale or None})

documentation: |-
  Equalizes the delay, gain and phase of all receivers to those of channel 0, using a reference signal. Put it directly after the radio, before any filter.

  Most users set:
    Channels: the number of receivers.
    File: stores the calibration between runs. The file is loaded if it exists, and written after each successful measurement. gr-doa's phase and antenna files can also be loaded.
    Settle: the number of samples to skip before and after a measurement. Use samp_rate/2 with a real radio.
    Exclude Channels: the indices of inputs that are not measured, as in the estimator.

  To calibrate:
    Feed the same noise source to every receiver through a splitter, and send (calibrate . #t) to cmd, for example from a QT GUI Msg Push Button with the property name "calibrate". Measure on Start needs no button. A tone as the reference gives the gain and phase, but no delays.
    The estimator gives no bearings during a measurement. It flags bearings as stale_calibration before the first measurement and after a retune.

  To scan:
    Measure on Retune: measures after every retune, and switches the noise source through the reference port.
    Per Frequency: keeps one calibration for each frequency in File. Use it only if the radio's phases repeat.

  Ports:
    status: the result of each measurement. Connect it to the status port of QT GUI DOA to display it. If the reference is missing or has interference, the measurement is rejected and the previous calibration stays in use.
    reference: sends (reference . #t) and (reference . #f) to switch a noise source on and off.

  Reference tab:
    Length: the number of samples in a measurement. Delays of up to a quarter of this length are found.
    Reference Angle: 0 for a splitter. A transmitter at a known angle can also be the reference, which includes the antennas and their cables in the calibration, but also any multipath. Enter the angle that the estimator should report, and set Over the Air if that angle is 0. Then describe the array in the fields that appear, as in the estimator.

  Radio tab:
    Center Frequency and Sample Rate: needed for radios that send no rx_freq and rx_rate tags.
    Hold Center Frequency: keeps Center Frequency regardless of the tags.
    Full Scale: the value of I or Q at which the receivers clip, often 1. Set it here if there is a filter between this block and the estimator.

  Example: calibration_rehearsal.grc.

file_format: 1
