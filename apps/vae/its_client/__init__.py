"""Vehicles that run Orange's its-client, through their own broker."""
