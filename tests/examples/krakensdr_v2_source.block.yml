# Stands in for gr-krakensdr_v2's block, with its ids and the order of its arguments, so that the examples compile.
id: krakensdr_v2_krakensdr_source
label: Simulated KrakenSDR, second software

parameters:
- {id: ip_addr, label: Address, dtype: string}
- {id: data_port, label: Data port, dtype: int}
- {id: ctrl_port, label: Control port, dtype: int}
- {id: num_channels, label: Channels, dtype: int}
- {id: freq, label: Megahertz, dtype: real}
- {id: gain, label: Gain, dtype: real}
- {id: coherent_only, label: Coherent only, dtype: bool}
- {id: dc_correction, label: Remove DC, dtype: bool}
- {id: debug, label: Debug, dtype: bool}

outputs:
- {domain: stream, dtype: complex, multiplicity: '${ num_channels }'}

templates:
  imports: from gnuradio import krakensdr_v2
  make: >-
    krakensdr_v2.krakensdr_source(${ip_addr}, ${data_port}, ${ctrl_port}, ${num_channels}, ${freq}, ${gain},
    ${coherent_only}, ${dc_correction}, ${debug})
  callbacks:
  - set_freq(${freq})
  - set_gain(${gain})

file_format: 1
