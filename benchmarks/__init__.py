"""Speed beside stated baselines, and the long validation runs."""

import os

from lunfit_hpc.core.defaults import THREAD_VARIABLES

for _name in THREAD_VARIABLES:
    os.environ[_name] = "1"
