"""A small made-up town with known roofs. `python -m dsmbuild.sample FOLDER` writes it.

`houses.py` defines the houses, `town.py` places them and simulates a lidar survey, `photo.py`
paints an orthophoto, and `files.py` writes the result.
"""
