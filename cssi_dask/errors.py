"""The failures that we explain to the user. Anything else is a fault of ours."""


class CssiError(Exception):
    """A failure whose message names the cause and the cure. The command exits with status 1."""


class InputError(CssiError):
    """A job file, data file or argument that cannot be used. The command exits with status 2."""


class DamagedStoreError(CssiError):
    """A store in the output folder has lost or changed data since it was written."""


class JobCancelledError(CssiError):
    """The user asked for the job to stop."""
