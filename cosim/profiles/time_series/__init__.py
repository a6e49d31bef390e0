"""Read tables of values in time, as loggers, spreadsheets and pandas give them."""
