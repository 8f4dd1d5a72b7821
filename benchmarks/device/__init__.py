"""The parts of `on_device.py` and `compile_for_gpu.py`."""
