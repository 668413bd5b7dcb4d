"""The harmophase HTTP service, its client and its command line."""

from importlib.metadata import version

__version__ = version("harmophase")
