"""Report logs in JSON Lines and CSV: formatting, appending and reading, including logs of earlier releases."""
