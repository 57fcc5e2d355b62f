"""A small made-up town with known roofs. `python -m dsmbuild.sample FOLDER` writes it."""
