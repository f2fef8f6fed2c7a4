"""Users' text in spreadsheets and on pages."""
