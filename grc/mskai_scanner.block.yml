id: mskai_scanner
label: Frequency Scanner
category: '[MS-KAI DOA]'
flags: [python]

parameters:
- id: sample_rate
  label: Sample Rate (Hz)
  dtype: real
  default: samp_rate
- id: frequencies_hz
  label: Channels (Hz)
  dtype: raw
  default: None
  hide: ${ 'part' if frequencies_hz is None else 'none' }
- id: start_hz
  label: Start (Hz)
  dtype: real
  default: 430e6
  hide: ${ 'none' if frequencies_hz is None else 'all' }
- id: stop_hz
  label: Stop (Hz)
  dtype: real
  default: 440e6
  hide: ${ 'none' if frequencies_hz is None else 'all' }
- id: dwell_s
  label: Dwell (s)
  dtype: real
  default: '1'
- id: max_dwell_s
  label: Max Dwell (s)
  dtype: raw
  default: None
  hide: ${ 'part' if max_dwell_s is None else 'none' }
- id: retune_timeout_s
  label: Retune Timeout (s)
  dtype: real
  default: '15'
  hide: part
- id: extra_command
  label: Extra Command Keys
  dtype: raw
  default: None
  hide: ${ 'none' if extra_command else 'part' }

inputs:
- domain: message
  id: doa
- domain: message
  id: status
- domain: message
  id: cmd
  optional: true

outputs:
- domain: message
  id: command
  optional: true
- domain: message
  id: freq
  optional: true

asserts:
- |-
  ${ 1 <= sample_rate <= 1e12  # Give Sample Rate in hertz, such as samp_rate. }
- |-
  ${ frequencies_hz is None or (frequencies_hz if isinstance(frequencies_hz, (int, float)) else min(frequencies_hz)) > 0  # Give Channels in hertz, such as 433.92e6, 446.1e6, or set it to None to scan a range. }
- |-
  ${ start_hz > 0  # Give Start in hertz, such as 430e6. }
- |-
  ${ stop_hz >= start_hz  # Give Stop in hertz, with a value of at least Start. }
- |-
  ${ 0.001 <= dwell_s <= 1e6  # Set Dwell to a number of seconds from 0.001 to 1e6. }
- |-
  ${ max_dwell_s is None or dwell_s <= max_dwell_s <= 1e6  # Set Max Dwell to a number of seconds from Dwell to 1e6, or set it to None. }
- |-
  ${ 0.001 <= retune_timeout_s <= 1e6  # Set Retune Timeout to a number of seconds from 0.001 to 1e6. }
- |-
  ${ extra_command is None or isinstance(extra_command, dict)  # Give Extra Command Keys as a dict, such as dict(gain=30.0), or set it to None. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: |-
    mskai.scanner(
        sample_rate=${sample_rate},
        frequencies_hz=(${frequencies_hz or None}),
        start_hz=${start_hz} if (${frequencies_hz or None}) is None else None,
        stop_hz=${stop_hz} if (${frequencies_hz or None}) is None else None,
        dwell_s=${dwell_s},
        max_dwell_s=${max_dwell_s or None},
        retune_timeout_s=${retune_timeout_s},
        extra_command=${extra_command or None})

documentation: |-
  Retunes a radio through a frequency range or a list of channels that is wider than the radio's instantaneous bandwidth (its span).

  Most users set:
    Sample Rate: the sample rate of the estimator's input. The scanner uses the central 80% of each span.
    Start and Stop: the frequency range. Alternatively, list Channels, such as 433.92e6, 446.1e6. Listed channels are kept away from DC.
    Dwell: the total duration of the valid frames at each center frequency, which excludes settling and calibration.

  Connections:
    doa and status: connect these from the estimator, and set its Bands to auto or to the list of channels.
    command: sends {freq: Hz} to a UHD, Soapy or SDRplay source, or to the Simulated ULA Source.
    freq: sends (freq . Hz). Connect it to the cmd ports of the estimator and the calibrator, which is required if the radio sends no rx_freq tags. For a radio without a command port, also connect it to a Message Pair to Var block.
    cmd: (hold . Hz) stops the scan at a center frequency whose span contains that frequency, and (hold . nil) resumes the scan.

  Other parameters:
    Max Dwell: a dwell is extended up to this duration while a signal is present.
    Retune Timeout: the time without a valid frame after which the scanner logs a warning, and skips the center frequency until the next sweep.
    Extra Command Keys: a dict of additional keys for each message on command.

  See the example scanning.grc.

file_format: 1
