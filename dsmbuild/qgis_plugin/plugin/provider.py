"""Register the algorithms with Processing, and the menu entry with the window."""

from __future__ import annotations

import os
from typing import Any

from qgis.core import QgsApplication, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon
from qgis.PyQt.QtWidgets import QAction, QFileDialog, QMessageBox

from .algorithms import AssessModel, DetectFootprints, FindGround, ReconstructBuildings
from .program import known_program, program_version, remember_program

#: The icon of the provider and its algorithms.
PLUGIN_ICON = os.path.join(os.path.dirname(__file__), "icon.svg")


class DsmbuildProvider(QgsProcessingProvider):
    """The group "dsmbuild" in the Processing Toolbox."""

    def id(self) -> str:
        return "dsmbuild"

    def name(self) -> str:
        return "dsmbuild"

    def icon(self) -> QIcon:
        return QIcon(PLUGIN_ICON)

    def svgIconPath(self) -> str:
        return PLUGIN_ICON

    def loadAlgorithms(self) -> None:
        for algorithm in (ReconstructBuildings, DetectFootprints, FindGround, AssessModel):
            self.addAlgorithm(algorithm())


class DsmbuildPlugin:
    """What QGIS loads and unloads. `qgis_process` calls only `initProcessing`."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._provider: DsmbuildProvider | None = None
        self._action: QAction | None = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = DsmbuildProvider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()
        self._action = QAction(QIcon(PLUGIN_ICON), "Locate the program…", self._iface.mainWindow())
        self._action.triggered.connect(self._locate_program)
        self._iface.addPluginToMenu("dsmbuild", self._action)

    def unload(self) -> None:
        if self._action is not None:
            self._iface.removePluginMenu("dsmbuild", self._action)
            self._action = None
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider(self._provider)
            self._provider = None

    def _locate_program(self) -> None:
        """Ask for the program, and remember it if it answers as dsmbuild."""
        window = self._iface.mainWindow()
        title = "Locate the program dsmbuild"
        path, _ = QFileDialog.getOpenFileName(window, title, known_program() or "")
        if not path:
            return
        version = program_version(path)
        if version is None:
            message = f"{path} is not the program dsmbuild. Choose dsmbuild or dsmbuild.exe."
            QMessageBox.warning(window, title, message)
            return
        remember_program(path)
        self._iface.messageBar().pushSuccess("dsmbuild", f"Version {version} will be used.")
