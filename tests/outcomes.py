"""Helpers that read estimator messages in dict form, without GNU Radio."""


def filter_bearings(records):
    return [record for record in records if "reason" not in record]


def list_frame_outcomes(records, hop):
    """Return (offset, "doa" or the status reason) for each frame."""
    return [
        (record["offset"] + hop * frame, record.get("reason", "doa"))
        for record in records
        for frame in range(record.get("frames", 1))
    ]
