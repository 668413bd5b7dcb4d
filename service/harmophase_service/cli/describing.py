"""Writes `jobs.json`. Run `python -m harmophase_service.cli.describing` after changing a job's schema."""

import json
from pathlib import Path
from typing import Any

from harmophase_service.jobs import JOBS, Job

JOBS_FILE = Path(__file__).with_name("jobs.json")


def jobs_text() -> str:
    return (
        json.dumps({name: _describe(job) for name, job in JOBS.items()}, indent=2, ensure_ascii=False) + "\n"
    )


def _describe(job: Job) -> dict[str, Any]:
    fields = job.parameters.model_fields
    return {
        "summary": job.summary,
        "takes_samples": job.takes_samples,
        "formats": job.formats,
        "plots": job.plots,
        "parameters": {name: field.description for name, field in fields.items()},
        "switches": [name for name, field in fields.items() if field.annotation is bool],
        "repeatable": [name for name in fields if name in job.parameters.repeatable],
    }


if __name__ == "__main__":
    JOBS_FILE.write_text(jobs_text(), "utf-8", newline="\n")
