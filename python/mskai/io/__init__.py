"""File formats: calibrations, array responses, element positions, report logs and recordings."""
