"""Run in each kernel before a page, to keep the building machine out of the output."""

import logging
import warnings

logging.getLogger("daskcum").setLevel(logging.ERROR)  # which tells of compiling
warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\n"
