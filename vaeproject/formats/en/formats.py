DATETIME_FORMAT = "Y-m-d H:i:s"  # Tracing a message needs the seconds. All times are UTC.
