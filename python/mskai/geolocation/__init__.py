"""Position fixes from bearings, for the locator block and ``mskai locate``.

Positions on the local plane are complex numbers in metres, north + j east, so the phase of an offset is its azimuth.
Angles are in radians unless a name ends in ``_deg``.

``stations`` assigns each report to a station and to a position cell. ``bearing_store`` keeps a bounded sample of one
signal's bearings, and converts it to the arrays of ``observations``. ``model`` states the posterior density of an
emitter's position, ``grid`` integrates it, and ``region`` derives the 95% region and ellipse. ``least_squares`` refines
the point estimate and tests for motion. ``solver`` combines these for every emitter on one frequency, and ``locator``
manages the signals.
"""
