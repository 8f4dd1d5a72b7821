"""The default method, in which the nodes decide between a rational curve and a local one."""
