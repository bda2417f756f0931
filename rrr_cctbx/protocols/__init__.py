"""The recipes. Each takes a crystal, the parameters and a monitor, and returns an outcome."""
