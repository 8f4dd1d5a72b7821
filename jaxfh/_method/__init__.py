"""What a method offers. Everything after `_local/` and `_rational/` uses only this."""
