"""The local and the monotone method: building their pieces, and looking up queries in them."""
