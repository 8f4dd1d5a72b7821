"""The local and the monotone method, which are our addition and not in the paper."""
