"""A display in a running flowgraph, and ways to read its pixels."""

import numpy as np
from gnuradio import mskai
from gnuradio.mskai.blocks.support.pmt_writer import encode_report
from gnuradio.mskai.messages.reports import BearingReport
from PyQt5.QtGui import QImage
from scipy import ndimage

from tests import flowgraphs
from tests.blocks.reports import make_idle_flowgraph, post_messages

WIDTH, HEIGHT = 1000, 400
THEMES = {"light": "", "dark": "QWidget { color: white; background-color: black; }"}


class Screen:
    """A display in a running flowgraph, with access to its pixels and its accessible description."""

    def __init__(self, app, theme="light", **options):
        self.app = app
        self.block = mskai.doa_display(**{"stale_after_s": 600} | options)
        self.widget = self.block.widget()
        self.widget.setStyleSheet(THEMES[theme])
        self.widget.resize(WIDTH, HEIGHT)
        self.widget.show()
        self.top = make_idle_flowgraph(self.block)

    def get_description(self):
        self.app.processEvents()
        return self.widget.accessibleDescription().replace("\N{MINUS SIGN}", "-").replace("\N{DEGREE SIGN}", "")

    def send_reports(self, *reports):
        for report in reports:
            post_messages(self.block, "doa" if isinstance(report, BearingReport) else "status", encode_report(report))

    def wait_for_description(self, expected):
        flowgraphs.wait_until(lambda: self.get_description() == expected)

    def grab_pixels(self):
        image = self.widget.grab().toImage().convertToFormat(QImage.Format_RGBX8888)
        data = np.frombuffer(image.bits().asstring(image.sizeInBytes()), np.uint8)
        return data.reshape(image.height(), image.width(), 4)[..., :3].astype(int)

    def grab_blue_excess(self):
        """Return blue minus red for the dial and the plot: positive if usable, negative if flagged, 0 for grey."""
        pixels = self.grab_pixels()
        return np.hsplit(pixels[..., 2] - pixels[..., 0], 2)


def fit_marker_angle_deg(mask):
    """Fit a line to the tallest connected component of `mask`, and return its angle clockwise from up."""
    labels, _ = ndimage.label(mask, np.ones((3, 3)))
    rows, columns = np.nonzero(
        labels == 1 + np.argmax([box[0].stop - box[0].start for box in ndimage.find_objects(labels)])
    )
    return np.degrees(np.arctan(-np.polyfit(rows, columns, 1)[0]))
