"""From a `Record`, or an error, to the little that a batch keeps of it."""

import json

from gpuscan.batching.job import Job, Outcome
from gpuscan.batching.maps import encode_maps
from gpuscan.batching.spread import WorkerDied
from gpuscan.errors import InputError
from gpuscan.result.record import Record

THUMBNAIL = "thumbnail"


def reason_for(error: Exception) -> str:
    if isinstance(error, InputError | WorkerDied):
        return str(error)
    if isinstance(error, MemoryError):
        return "It needs more memory than there is. Lower --memory or --fwhm."
    return f"A fault in gpuscan ({type(error).__name__}: {error}). Please report it."


def failure(reason: str) -> Outcome:
    return Outcome(json.dumps({"reason": reason}), False, {})


def success(result: Record, job: Job) -> Outcome:
    record = {
        "stat_max": result.stat_max,
        "p_value": result.p_value,
        "threshold": float(result.threshold),
        "warnings": result.warnings,
        "backend": result.backend,
        "columns": result.peaks.dtype.names,
        "peaks": result.peaks.tolist(),
    }
    files = encode_maps(result, job.save_maps, job.save_fields)
    if job.save_maps:
        record["grid"] = result.grid.to_json()
    if job.thumbnails:
        from gpuscan.reporting.thumbnail import thumbnail

        files[THUMBNAIL] = thumbnail(result)
    return Outcome(json.dumps(record), True, files)
