"""Every setting, declared once, and the flags, variables and files that it is read from."""

from mmdew_worker.settings.declared import Settings

__all__ = ["Settings"]
