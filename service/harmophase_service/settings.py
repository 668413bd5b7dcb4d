"""Settings, read from `HARMOPHASE_*` environment variables."""

import re
import sys
from functools import cached_property
from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from harmophase.algorithms import DEFAULT_GUARDS, MAX_ORDER, Guards
from harmophase.analysis import DEFAULT_MAX_WORK
from harmophase.calibration import FORMAT_VERSION
from harmophase.formats import ReadLimits
from harmophase.formats.limits import MIB

MAX_FRAMING_BYTES = 2**17
"""Of a request's head, or of its trailers: the longest URL that httptools takes, and as much again."""


class Settings(BaseSettings):
    """docs/operation.md describes each setting."""

    model_config = SettingsConfigDict(env_prefix="HARMOPHASE_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    workers: PositiveInt = 1
    api_key: SecretStr | None = None
    root_path: str = ""
    allowed_origins: str = ""
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    guard_band: float = Field(DEFAULT_GUARDS.guard_band, gt=0, lt=1)
    max_noise_gain: PositiveFloat = DEFAULT_GUARDS.max_noise_gain
    calibration_version: PositiveInt = 2
    """What 0.2.0's client reads, which cannot say so."""

    max_binary_bytes: PositiveInt = ReadLimits.max_binary_bytes
    max_text_bytes: PositiveInt = ReadLimits.max_text_bytes
    max_frame_bytes: PositiveInt = 64 * MIB
    max_channels: PositiveInt = 4096
    max_samples_per_period: PositiveInt = 100_000
    max_order: int = Field(MAX_ORDER, ge=0, le=MAX_ORDER)
    max_coefficients: PositiveInt = 10_000
    max_grid_points: PositiveInt = 1_000_000
    max_trials: PositiveInt = 1_000_000
    max_work: PositiveFloat = DEFAULT_MAX_WORK
    max_synthesized_samples: PositiveInt = 2**25

    max_jobs: PositiveInt = 4
    max_requests: PositiveInt = 24
    max_streams: PositiveInt = 32
    max_memory_bytes: PositiveInt = 2048 * MIB
    stall_seconds: PositiveFloat = 20
    min_bytes_per_second: PositiveFloat = 16_384
    stream_idle_seconds: PositiveFloat = 300
    shutdown_seconds: PositiveInt = 60

    @field_validator("root_path")
    @classmethod
    def _with_one_slash(cls, path: str) -> str:
        if not re.fullmatch(r"[\w./~-]*", path, re.ASCII):
            raise ValueError("give a path such as /harmophase")
        return f"/{path.strip('/')}".rstrip("/")

    @field_validator("allowed_origins")
    @classmethod
    def _are_origins(cls, text: str) -> str:
        origins = [origin.rstrip("/") for origin in re.findall(r"[^\s,]+", text.lower())]
        if not all(re.fullmatch(r"\*|null|[a-z][\w+.-]*://[^/*]+", origin) for origin in origins):
            raise ValueError("give origins such as https://lab.example:3000 with commas between them, or *")
        return ",".join(re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin) for origin in origins)

    @cached_property
    def origins(self) -> list[str]:
        """Spelt as a browser sends them."""
        return self.allowed_origins.split(",") if self.allowed_origins else []

    @cached_property
    def guards(self) -> Guards:
        return Guards(self.guard_band, self.max_noise_gain)

    @cached_property
    def read_limits(self) -> ReadLimits:
        return ReadLimits(self.max_binary_bytes, self.max_text_bytes, self.max_channels)

    def for_local_use(self) -> "Settings":
        """Without the bounds on a file's size and a calibration's version, which serve a shared server."""
        unbounded = dict.fromkeys(("max_binary_bytes", "max_text_bytes"), sys.maxsize // 2)
        return Settings(**self.model_dump() | unbounded | {"calibration_version": FORMAT_VERSION})
