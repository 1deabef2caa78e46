"""Simulated array signals: independent snapshots, continuous streams, and a drive through a town with multipath."""
