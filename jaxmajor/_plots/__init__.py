"""The plots behind `jaxmajor.plot`."""
