"""The log, the JSON and the HTML page, all from one result."""
