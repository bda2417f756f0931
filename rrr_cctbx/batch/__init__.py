"""Many runs at once: many data sets, or many seeds of one."""
