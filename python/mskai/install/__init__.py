"""Installation diagnostics (`mskai doctor`) and integration with GNU Radio Companion (GRC)."""
