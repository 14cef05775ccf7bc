"""The largest request that is accepted. /capabilities publishes these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    body_bytes: int = 2 << 20
    batch_body_bytes: int = 16 << 20
    batch_requests: int = 1_000
    book_unpacked_bytes: int = 16 << 20  # of a workbook that is sent to the service
    book_cells: int = 250_000  # of any book that is sent to it
    positions: int = 2_000
    scenarios: int = 200
    scenario_values: int = 50_000  # positions x scenarios
    portfolio_estimates: int = 50_000  # the positions' prices and Greeks; and the groups' sensitivities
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
    markets: int = 100  # that one key keeps
    market_bytes: int = 16 << 20  # of one, as JSON
    market_lists_and_objects: int = 300_000  # that many option quotes take more than `market_bytes`
    batch_market_bytes: int = 64 << 20  # of the kept markets that one batch names
    market_assets: int = 1_000
    market_name_characters: int = 64  # of a market's name, and of an asset's
    history_dates: int = 20_000
    script_characters: int = 100_000
    script_lines: int = 2_000  # of one event
    script_events: int = 1_000
    script_event_times: int = 50_000  # over all events
    script_variables: int = 200
    script_depth: int = 64
    script_operations: int = 100_000  # to write out each distinct date once, asset by asset
    script_path_operations: int = 2_000_000
    script_state: int = 1_000  # numbers that one date hands on to the next
    script_payments: int = 20_000
    sensitivities: int = 10_000  # market inputs
    bumped_sensitivities: int = 250  # the same, where no adjoint serves
    bucket_nodes: int = 50  # of vega, in time and in moneyness each
    vega_buckets: int = 2_500  # over all assets; where no adjoint serves, `bumped_sensitivities`
    cross_gamma_assets: int = 20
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
