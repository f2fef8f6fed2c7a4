"""Hazards on the console's map: `live` finds them, `sending` makes one, and `views` serves both."""
