"""Reads lists of devices from CSV files and workbooks."""
