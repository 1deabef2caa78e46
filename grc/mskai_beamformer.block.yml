id: mskai_beamformer
label: Beamformer
category: '[MS-KAI DOA]'
flags: [python]

parameters:
- id: num_channels
  label: Channels
  dtype: int
  default: '4'
  hide: part
- id: angle_deg
  label: Target Angle (deg)
  dtype: raw
  default: None
- id: freq_hz
  label: Target Frequency (Hz)
  dtype: raw
  default: None
  hide: ${ 'part' if freq_hz is None else 'none' }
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
- id: response
  label: Response File
  category: Array
  dtype: file_open
  default: ''
  hide: ${ 'none' if response else 'part' }

inputs:
- domain: stream
  dtype: complex
  multiplicity: ${ num_channels }
- domain: message
  id: doa
  optional: true
- domain: message
  id: cmd
  optional: true

outputs:
- domain: stream
  dtype: complex

asserts:
- |-
  ${ 2 <= num_channels <= 256  # Set Channels to the number of antennas, from 2 to 256. }
- |-
  ${ angle_deg is None or -360 <= angle_deg <= 360  # Give Target Angle in degrees from -360 to 360, or leave it None for the strongest bearing. }
- |-
  ${ freq_hz is None or abs(freq_hz) <= 1e15  # Give Target Frequency in hertz, such as 433.9e6, or leave it None for any band. }
- |-
  ${ geometry in ('line', 'ring')  # Choose Geometry from its list, or use a variable that holds 'line' or 'ring'. }
- |-
  ${ geometry != 'ring' or positions_m is not None or num_channels >= 3  # Geometry Ring requires at least 3 channels. Increase Channels, or choose Line. }
- |-
  ${ 1e-6 <= spacing <= 1000  # Give Spacing in wavelengths, from 1e-6 to 1000, as in the estimator. }
- |-
  ${ center_freq is None or center_freq >= 0  # Give Center Frequency in hertz, such as 433.92e6, or leave it None. }
- |-
  ${ spacing_m is None or spacing_m > 0 and center_freq  # Give Spacing (m) in metres and set Center Frequency, or leave it None. }
- |-
  ${ radius_m is None or radius_m > 0 and center_freq  # Give Radius in metres and set Center Frequency, or leave it None. }
- |-
  ${ radius_m is None or geometry == 'ring' and spacing_m is None  # Radius requires Geometry Ring, and cannot be combined with Spacing (m). Choose Ring, or set one of the sizes to None. }
- |-
  ${ positions_m is None or len(positions_m) == num_channels and all(len(position) in (2, 3) for position in positions_m)  # Give Positions as (x, y) or (x, y, z) in metres for each of the {num_channels} channels, as in the estimator. }
- |-
  ${ positions_m is None or center_freq and spacing_m is None and radius_m is None and not reverse_channels  # Positions defines the array size and the channel order. Set Center Frequency, set Spacing (m) and Radius to None, and set Reverse Channels to No. }
- |-
  ${ exclude_channels is not None and set(exclude_channels) <= set(range(num_channels)) and (not len(exclude_channels) or num_channels - len(set(exclude_channels)) > 1)  # Give Exclude Channels as zero-based indices, such as 2, 4, and keep at least two channels. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: |-
    mskai.beamformer(
        num_channels=${num_channels},
        angle_deg=${angle_deg or None},
        freq_hz=${freq_hz or None},
        geometry=${geometry},
    % if spacing_m() is None and radius_m() is None and positions_m() is None:
        spacing=${spacing},
    % endif
        spacing_m=${spacing_m or None},
        radius_m=${radius_m or None},
        positions_m=(${positions_m or None}),
        center_freq=${center_freq or None},
        reverse_channels=${reverse_channels},
        exclude_channels=(${exclude_channels}),
        response=${None if response == "'None'" else response})
  callbacks:
  - set_angle_deg(${angle_deg or None})
  - set_freq_hz(${freq_hz or None})
  - set_center_freq(${center_freq or None})
  # The names are quoted, or GRC would put "self." before any that a variable shares.
  - |-
    configure(**{'geometry': ${geometry}, 'spacing': ${spacing if spacing_m() is None and radius_m() is None and positions_m() is None else 0.5}, 'spacing_m': ${spacing_m or None}, 'radius_m': ${radius_m or None}, 'positions_m': (${positions_m or None}), 'reverse_channels': ${reverse_channels}, 'exclude_channels': (${exclude_channels})})

documentation: |-
  An MVDR beamformer that outputs the signal of one transmitter, with nulls on the other transmitters in its band. Connect the same channels as to the estimator, and the estimator's doa port. Filter and demodulate the output with stock blocks.

  Most users set:
    Channels, Geometry and the array size: the same values as in the estimator.
    Target Angle: the beam follows the primary bearing nearest to this angle, and points at this angle until the first bearing arrives. None follows the strongest bearing.
    Target Frequency: if the estimator uses Bands, any frequency within the target signal.

  The cmd port accepts a pair or a dict of parameter ids and new values. freq is a synonym of center_freq.

  Only the transmitters that the estimator reports are nulled, so set its Sources to auto or to the number of transmitters.

file_format: 1
