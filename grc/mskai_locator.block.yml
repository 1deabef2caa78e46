id: mskai_locator
label: DOA Locator
category: '[MS-KAI DOA]'
flags: [python]

parameters:
- id: range_m
  label: Range (m)
  dtype: real
  default: '20000'
- id: interval_s
  label: Interval (s)
  dtype: real
  default: '1'
- id: forget_s
  label: Forget After (s)
  dtype: raw
  default: None
- id: resume_log
  label: Resume From Log
  dtype: file_open
  default: ''
  hide: ${ 'none' if resume_log else 'part' }
- id: resume_s
  label: Resume Last (s)
  dtype: real
  default: '3600'
  hide: ${ 'part' if resume_log else 'all' }

inputs:
- domain: message
  id: doa
  optional: true
- domain: message
  id: status
  optional: true
- domain: message
  id: cmd
  optional: true

outputs:
- domain: message
  id: fix
  optional: true

asserts:
- |-
  ${ 10 <= range_m <= 1e6  # Set Range to a number of metres from 10 to 1e6. }
- |-
  ${ 0.001 <= interval_s <= 3600  # Set Interval to a number of seconds from 0.001 to 3600. }
- |-
  ${ forget_s is None or 0.01 <= forget_s <= 1e9  # Set Forget After to a number of seconds from 0.01 to 1e9, or to None to keep all bearings. }
- |-
  ${ 0 <= resume_s <= 1e9  # Set Resume Last to a number of seconds from 0 to 1e9. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: |-
    mskai.locator(
        range_m=${range_m},
        interval_s=${interval_s},
        forget_s=${forget_s},
        resume_log=${None if resume_log in ("''", "'None'") else resume_log},
        resume_s=${resume_s},
    )

documentation: |-
  Estimates the position of each transmitter from its bearings. Connect doa and status from one moving DOA Station or from several fixed ones, before any tracker. Connect fix to a DOA Map Feed to show the positions on a map.

  Most users set:
    Forget After: the age at which a bearing expires. Use None for stationary transmitters.
    Range: the maximum distance from a transmitter to the nearest position at which it was received.
    Interval: the time between two messages of a fix.
    Resume From Log: the file of a DOA Log with the same inputs. At the start, the block reads the bearings that are newer than Resume Last, so that a restart keeps the fixes.

  Output:
    fix: one dict for each transmitter in each interval. It has fix_id, latitude, longitude, the outline of the 95% region (region_deg), the 95% ellipse (major_m, minor_m, major_azimuth_deg), freq_hz, num_places, first_unix_time, unix_time, and the flags ambiguous and moving.

  Inaccurate bearings give a wide region. If a signal has no fix, the block logs the reason. Send (reset . #t) to cmd to delete all bearings.

file_format: 1
