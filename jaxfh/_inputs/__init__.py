"""The door: arrays and options come out clean, or raise an error."""
