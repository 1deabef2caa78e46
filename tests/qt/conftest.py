"""Imports are inside the fixtures, so that tests without a window also run without Qt and GNU Radio."""

import pytest


@pytest.fixture(scope="session")
def app():
    from PyQt5.QtWidgets import QApplication

    return QApplication.instance() or QApplication(["test", "-platform", "offscreen"])


@pytest.fixture
def create_screen(app):
    from tests import flowgraphs
    from tests.qt.screen import Screen

    screens = []

    def create(start=True, **options):
        screens.append(Screen(app, **options))
        if start:
            screens[-1].top.start()
        return screens[-1]

    yield create
    for screen in screens:
        screen.top.stop()
        flowgraphs.wait_for_flowgraph(screen.top)
        screen.widget.close()
