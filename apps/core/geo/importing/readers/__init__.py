"""One module for each format. Each yields `Feature`s, and is imported when such a file is met."""
