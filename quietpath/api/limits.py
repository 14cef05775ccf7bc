"""The largest request that is accepted. /capabilities publishes these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    body_bytes: int = 2 << 20
    batch_body_bytes: int = 16 << 20
    batch_requests: int = 1_000
    nesting: int = 12
    lists_and_objects: int = 50_000  # in one request
    reference_characters: int = 200
    listed_jobs: int = 1_000
    assets: int = 100
    dates: int = 5_000
    surface_times: int = 500
    surface_strikes: int = 500
    implied_quotes: int = 20_000  # over all of a model's surfaces
    local_volatilities: int = 100_000
    time_steps: int = 20_000
    expected_jumps: int = 10_000
    maturity_years: int = 100
    paths: int = 10**12
    max_seconds: int = 86_400
    training_paths: int = 2_000_000
    replications: int = 10_000
    mesh_paths: int = 50_000
    database_size: int = 10_000_000
    strata: int = 256
    memory_bytes: int = 1_500 << 20  # estimated, for one job on one worker
    training_operations: int = 10**13  # estimated; some ten minutes of one core


LIMITS = Limits()
