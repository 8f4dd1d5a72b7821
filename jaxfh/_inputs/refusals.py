"""What a conversion to floats would lose in silence: units, masks, times and low digits."""

import datetime
import inspect

import numpy as np
from jax import Array

from jaxfh._jax.arrays import HostOrDevice, widest_dtype


def first_entry(name: str, bad: np.ndarray) -> str:
    """The first offending entry, as in `y[3, 0]`."""
    index = np.unravel_index(np.argmax(bad), bad.shape)
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def _unit(value: object) -> object:
    """The unit of a quantity of astropy, pint, unyt or the like, also inside xarray or pandas."""
    for holder in value, getattr(value, "data", None), getattr(value, "dtype", None):
        for attribute in "unit", "units":
            # A static lookup does not mistake a labelled entry or a column for a unit.
            if inspect.getattr_static(holder, attribute, None) is not None:
                unit = getattr(holder, attribute, None)
                if not isinstance(unit, str | None) and str(unit) not in ("", "dimensionless"):
                    return unit
    return None


def refuse_units_and_masks(name: str, value: object) -> None:
    """Raise for whatever `np.asarray` would drop in silence."""
    if isinstance(value, list | tuple):
        for i, item in enumerate(value):
            if type(item) not in (float, int):
                refuse_units_and_masks(f"{name}[{i}]", item)
    elif type(value) is not np.ndarray and not isinstance(value, Array | np.generic):
        if (unit := _unit(value)) is not None:
            raise TypeError(
                f"{name} has the unit {unit}, which would be dropped. Convert nodes and queries to "
                f"one unit and pass plain numbers, as with {name}.to_value(unit) in astropy and "
                f"unyt, or {name}.m_as(unit) in pint."
            )
        mask = getattr(value, "mask", None)
        if isinstance(mask, np.ndarray | np.bool_) and mask.dtype == bool and mask.any():
            raise ValueError(
                f"{first_entry(name, np.asarray(mask))} is masked, and masks are not supported. "
                "Remove the masked entries, together with their partners, or fill them."
            )


def holds_times(array: HostOrDevice) -> bool:
    """Whether an array holds dates or durations."""
    if array.dtype == object and array.size:  # as of a DatetimeIndex with a time zone
        return isinstance(array.item(0), datetime.date | datetime.timedelta)
    return array.dtype.kind in "mM"


def too_large(place: str, integer: object, dtype: np.dtype) -> ValueError:
    """The error for an integer that the conversion would move."""
    return ValueError(
        f"{place} = {integer} is too large to be exact in {dtype}. "
        "Subtract one origin from the nodes and the queries first."
    )


def refuse_rounded(name: str, value: object) -> None:
    """Raise for a Python integer, alone or among floats, that no float equals."""
    if isinstance(value, list | tuple):
        for i, item in enumerate(value):
            if type(item) is not float:
                refuse_rounded(f"{name}[{i}]", item)
    elif type(value) is int and abs(value) > 2**24:
        dtype = widest_dtype()
        if abs(value) > float(np.finfo(dtype).max) or int(dtype.type(float(value))) != value:
            raise too_large(name, value, dtype)
