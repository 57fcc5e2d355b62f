"""Measure how well any 3D model fits a surface model or a point cloud."""
