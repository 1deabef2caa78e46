"""Output formats for other map programs: Cursor-on-Target, KrakenSDR CSV and XML, and GeoJSON."""
