"""A job file runs under this module's name, so that its functions and classes pickle alike on all ranks.

This file itself runs only in a process that a job has spawned, such as a worker of its pool, and loads the job there.
"""

import os

from cdcmr.job.child_processes import JOB_FILE_VARIABLE
from cdcmr.serialization.snapshot.importer import execute_file

if os.environ.get(JOB_FILE_VARIABLE):
    execute_file(globals(), os.environ[JOB_FILE_VARIABLE])
