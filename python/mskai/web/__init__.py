"""The map page: its HTTP server, its HTML document and the JSON state that its scripts poll."""
