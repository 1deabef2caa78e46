# No stock definition works in every 3.10 release: newer releases deprecate blocks_throttle, and older ones lack
# blocks_throttle2. Both use the same C++ block as this definition.
id: mskai_throttle
label: Portable Throttle
category: '[MS-KAI DOA]'
flags: [python, throttle]

parameters:
- id: paced_by
  label: Rate Limited By
  dtype: enum
  default: block
  options: [block, radio]
  option_labels: [This block, The radio]
  hide: ${ 'part' if paced_by == 'block' else 'none' }
- id: sample_rate
  label: Sample Rate (Hz)
  dtype: real
  default: samp_rate
  hide: ${ 'none' if paced_by == 'block' else 'all' }
- id: vlen
  label: Vector Length
  dtype: int
  default: '1'
  hide: ${ 'all' if paced_by == 'radio' else 'part' if vlen == 1 else 'none' }

inputs:
- domain: stream
  dtype: complex
  vlen: ${ vlen }
  hide: ${ paced_by == 'radio' }

outputs:
- domain: stream
  dtype: complex
  vlen: ${ vlen }
  hide: ${ paced_by == 'radio' }

asserts:
- |-
  ${ sample_rate > 0  # Give Sample Rate in hertz, such as samp_rate. }
- |-
  ${ vlen > 0  # Set Vector Length to 1 or more. }
- ${ 'mskai' not in globals() or mskai._review_dialog() }

templates:
  imports: from gnuradio import blocks, mskai
  make: blocks.throttle(gr.sizeof_gr_complex * ${vlen}, ${sample_rate})
  callbacks:
  - set_sample_rate(${sample_rate})

documentation: |-
  GNU Radio's Throttle, with a definition that every 3.10 release opens without a warning. Put it on one channel of a simulated array or a recording. Backpressure then limits the other channels to the same rate.

  Most users set:
    Sample Rate: the number of samples per second to pass.
    Rate Limited By: with "The radio", the block has no ports and does not limit the rate. It only tells GRC that a source such as the KrakenSDR sets the rate. GRC then does not ask for a Throttle, which would make that radio lose samples.

file_format: 1
