"""A clock that tests set by hand."""


class FakeClock:
    """A callable that returns `time_s`."""

    def __init__(self, time_s=0.0):
        self.time_s = time_s

    def __call__(self):
        return self.time_s
