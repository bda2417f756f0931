"""The log, the JSON, the HTML page and the viewer scripts, all from one result."""
