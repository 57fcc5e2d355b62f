"""The plugin for QGIS.

`plugin/` is the code that runs inside QGIS, and `archive.py` packs it into a zip file.
"""
