"""The log on which the searches give the reason for each decision."""

import logging

log = logging.getLogger("elmcvx")
