"""Position and heading of the array: geodesy, heading estimation from GPS fixes, and the gpsd client."""
