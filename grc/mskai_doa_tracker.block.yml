id: mskai_doa_tracker
label: DOA Tracker
category: '[MS-KAI DOA]'
flags: [python]

parameters:
- id: interval_s
  label: Interval (s)
  dtype: real
  default: '0.1'
- id: forget_s
  label: Forget After (s)
  dtype: real
  default: '3'

inputs:
- domain: message
  id: doa
  optional: true
- domain: message
  id: status
  optional: true

outputs:
- domain: message
  id: doa
  optional: true
- domain: message
  id: status
  optional: true

asserts:
- |-
  ${ 0.001 <= interval_s <= 3600  # Set Interval to a number of seconds from 0.001 to 3600. }
- |-
  ${ 0.001 <= forget_s <= 3600  # Set Forget After to a number of seconds from 0.001 to 3600. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: mskai.doa_tracker(interval_s=${interval_s}, forget_s=${forget_s})

documentation: |-
  Smooths the primary bearings of single frames into one track for each transmitter. Connect doa and status from the estimator, or from a DOA Station to track azimuths from true north. The display, the log and the map feed accept the output.

  Most users set:
    Forget After: the monitored time without a detection after which a track ends. It should exceed both the frame duration and the pauses in speech. With 3 s or more, a periodic beacon keeps one track between its pulses.
    Interval: the time between two messages of a track.

  Outputs:
    doa: one message for each track in each interval, with the smoothed angle, uncertainty_deg, track_id, rate_deg_s, and unheard_s, which is the time since the last detection.
    status: all input statuses, and track_ended, which has the start time, duration, frequency and bearing of a transmission.

  Signals on different frequencies have separate tracks. Multipath components, unusable bearings and isolated false alarms do not start a track. Set the estimator's Sample Rate, so that the tracker uses the time of the stream and a replay gives the same tracks.

file_format: 1
