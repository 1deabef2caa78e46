title: gr-mskai
brief: Direction of arrival (DOA) estimation for antenna arrays with MS-KAI-ESPRIT
tags:
  - direction finding
  - DOA
  - AoA
  - ESPRIT
  - antenna array
  - geolocation
license: GPL-3.0-or-later
gr_supported_version:
  - v3.10
dependencies:
  - gnuradio (>= 3.10)
  - numpy (>= 1.21)
  - scipy (>= 1.8)
  - geographiclib (>= 1.52)
  - threadpoolctl (>= 3.1)
  - tqdm (>= 4.57)
  - XStatic-Leaflet (>= 1.9)
description: |-
  A block that estimates the direction of arrival of each signal from the coherent channels of a linear, circular or
  arbitrary antenna array. Further blocks calibrate and simulate the array, scan frequencies, track, display and log the
  bearings, and locate the transmitters on a map. The mskai command applies the same estimator to recordings.
  The module is pure Python, so its installation needs no compiler.
