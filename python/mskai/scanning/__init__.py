"""Scanning beyond one span: the plan of tunings, and the schedule of retunes."""
