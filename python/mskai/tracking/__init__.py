"""Bearing tracks: one smoothed bearing for each emitter, from the primary bearings of single frames.

The model is a bearing whose rate seldom changes. A measurement is either clutter, with an arbitrary direction, or the
true bearing plus two errors:

- noise, of standard deviation `std_deg`, which is independent between frames;
- a bias, the remainder of `uncertainty_deg`. Up to 1.5 degrees of it is constant array error. The rest comes from
  multipath and the heading and varies with time, so it can resemble motion.

`tracker` keeps the stream time and routes each report to its signal. For each signal, `management` runs gating and
assignment (`association`), the measurement update (`bearing_filter`, `imm`), track initiation (`initiation`,
`clutter`) and track deletion. `reporting` builds the messages, and `summary` lists the transmissions in a log.
"""
