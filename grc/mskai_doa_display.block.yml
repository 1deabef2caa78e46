id: mskai_doa_display
label: QT GUI DOA
category: '[MS-KAI DOA]'
flags: [python, need_qt_gui]

parameters:
- id: label
  label: Label
  dtype: string
  default: ''
  hide: ${ 'none' if label else 'part' }
- id: north_up
  label: North Up
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'none' if north_up else 'part' }
- id: history_s
  label: History (s)
  category: Time
  dtype: real
  default: '30'
- id: stale_after_s
  label: Stale After (s)
  category: Time
  dtype: real
  default: '2'
  hide: part
- id: gui_hint
  label: GUI Hint
  dtype: gui_hint
  hide: part

inputs:
- domain: message
  id: doa
- domain: message
  id: status
  optional: true

asserts:
- |-
  ${ 1 <= history_s <= 604800  # Set History to a number of seconds from 1 to 604800 (one week). }
- |-
  ${ 0.1 <= stale_after_s <= 604800  # Set Stale After to a number of seconds from 0.1 to 604800 (one week). }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import mskai
  make: |-
    <%
        win = 'self._%s_win' % id
    %>\
    mskai.doa_display(label=${label}, history_s=${history_s}, stale_after_s=${stale_after_s}, north_up=${north_up})
    ${win} = self.${id}.widget()
    ${gui_hint() % win}
  callbacks:
  - set_north_up(${north_up})

documentation: |-
  Displays bearings on a dial and in a plot against time. Connect doa and status from the estimator, a station or a tracker. To display the result of each calibration, also connect the status of Array Calibration.

  Most users set:
    Label: the title of the display.
    North Up: after a DOA Station, the dial shows azimuths from true north.
    GUI Hint: row, column, row span, column span, as for the other QT GUI blocks.

  Reading the display:
    The dial shows the array from above, with 0 degrees at the top. It covers 180 degrees for a linear array, and 360 degrees for any other array.
    A solid needle is a primary bearing, and a faint needle is a multipath component. The wedge and the plus-minus value are twice the uncertainty.
    A bearing that is not usable is orange and dashed, and a badge names its flag. Frames that are lost to invalid samples, a discontinuity, overload or a calibration are shaded in the plot, and a badge gives the reason.
    With bands, each needle is labeled with its frequency, and a second plot shows bearing against frequency. Click a needle to show only that signal. After a tracker, each track has its own color.

  Time tab:
    History: the duration of the plot, from 1 s to one week. Memory use and CPU load do not depend on it.
    Stale After: the age at which a bearing is replaced by "No signal". Set it to at least twice the frame interval, or twice the burst interval to keep the needle between bursts.

file_format: 1
