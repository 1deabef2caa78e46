"""The data that blocks exchange, without GNU Radio: reports, bands, source estimates, stream tags and timestamps."""
