"""What commands and the dashboard ask of the coordinator. Field names are those of the JSON output."""

from __future__ import annotations

from typing import Any, Final, Literal

import msgspec

from geolayer.cluster.control import Epoch, InventoryPart, NodeState, Plan, RoutingMode
from geolayer.cluster.policy import Policy
from geolayer.plumbing.rpc import Empty, Method
from geolayer_coordinator.accesses import Sample

SettingChanges = dict[str, Any]  # fields of the planner's Settings that differ from their defaults
Cause = Literal["rebalance", "tuner", "configure", "load"]


class Forecast(msgspec.Struct, frozen=True):
    """A placement as the cost model sees it. Latency is the WAN time of reads; dollars are per window."""

    mean_ms: float
    p50_ms: float
    p99_ms: float
    mean_rounds: float
    local_share: float
    slo_met: float
    copies_by_bytes: float
    storage_usd: float
    read_usd: float
    write_usd: float
    association_usd: float
    total_usd: float
    mean_ms_by_dc: dict[str, float]
    bytes_by_dc: dict[str, int]


class Assessment(msgspec.Struct, frozen=True):
    """One placement beside no copies and copies everywhere, on the same log."""

    placement: Forecast
    home: Forecast
    full: Forecast
    window_days: float
    unix_s: float


class Moves(msgspec.Struct, frozen=True):
    copies_added: int = 0
    copies_dropped: int = 0
    bytes_added: int = 0
    bytes_dropped: int = 0


class UnmetSlo(msgspec.Struct, frozen=True):
    origin: str
    slo_ms: float
    latency_ms: float
    cause: str
    reason: str


class LogSummary(msgspec.Struct, frozen=True):
    """Sampled requests, and the time that they stand for once decayed."""

    reads: int
    writes: int
    observed_s: float


class RebalanceRequest(msgspec.Struct, frozen=True):
    strategy: str = "auto"
    settings: SettingChanges = {}  # on top of the configured ones
    dry_run: bool = False
    validate: bool = False  # fill `Report.held_out`, by planning a second time


class Report(msgspec.Struct, frozen=True):
    strategy: str
    routing: RoutingMode
    epoch: int  # after a dry run, the one still in force
    dry_run: bool
    predicted: Forecast  # on the log that it was planned from
    held_out: Forecast | None  # what to expect on new requests, if asked for and the log is long enough
    current: Forecast  # the placement that was in force
    home: Forecast
    full: Forecast
    window_days: float
    moves: Moves
    moves_by_dc: dict[str, Moves]
    moving_usd: float
    unmet_slo_count: int
    unmet_slos: list[UnmetSlo]  # the first of them
    notes: list[str]
    items: int
    log: LogSummary
    gathering_s: float
    planning_s: float


class PlanRecord(msgspec.Struct, frozen=True):
    """An entry of the plan's history."""

    epoch: int
    unix_s: float
    cause: Cause
    reason: str
    strategy: str
    moves: Moves = Moves()
    assessment: Assessment | None = None  # if it changed the copies


class Configuration(msgspec.Struct, frozen=True):
    settings: SettingChanges = {}
    tune_every_s: float = 300.0  # 0: never
    half_life_s: float = 1800.0
    collecting: bool = True


class Choice(msgspec.Struct, frozen=True):
    """What the last `rebalance` asked for, which the tuner keeps to."""

    strategy: str = "auto"
    settings: SettingChanges = {}


class ConfigureRequest(msgspec.Struct, frozen=True):
    """What is None stays as it is."""

    settings: SettingChanges = {}
    reset: list[str] = []  # names of settings to return to their defaults
    tune_every_s: float | None = None
    half_life_s: float | None = None
    collecting: bool | None = None
    clear_log: bool = False
    policy: Policy | None = None
    topology_toml: str | None = None


class Configured(msgspec.Struct, frozen=True):
    epoch: int
    configuration: Configuration
    choice: Choice
    policy: Policy
    log: LogSummary
    warnings: list[str] = []


class Served(msgspec.Struct, frozen=True):
    down: list[str]  # DCs that will get the plan when they return
    unfinished: str  # what the rest of the roll-out waits for, if anything


class Traffic(msgspec.Struct, frozen=True):
    """Measured by the nodes. A figure is None when no request bears on it."""

    reads_per_s: float = 0.0
    writes_per_s: float = 0.0
    read_mean_ms: float | None = None
    read_p99_ms: float | None = None
    local_share: float | None = None
    slo_met: float | None = None


class Overview(msgspec.Struct, frozen=True):
    pid: int
    dashboard: str
    epoch: int
    choice: Choice
    routing: RoutingMode
    rollout: str  # what it is waiting for, or "" when done
    tuner: str  # the outcome of its last check
    configuration: Configuration
    log: LogSummary
    assessment: Assessment | None
    traffic: Traffic
    traffic_by_dc: dict[str, Traffic]
    nodes: dict[str, NodeState | None]
    plans: list[PlanRecord]  # oldest first


class TracePart(msgspec.Struct, frozen=True):
    """The last part has the sample and the topology; those before it, the inventory."""

    inventory: InventoryPart | None = None
    sample: Sample | None = None
    topology_toml: str = ""
    settings: SettingChanges = {}


OVERVIEW: Final = Method("Overview", Empty, Overview, role="read")
READ_PLAN: Final = Method("ReadPlan", Empty, Plan, role="read")
REBALANCE: Final = Method("Rebalance", RebalanceRequest, Report)  # returns when the plan is durable
CONFIGURE: Final = Method("Configure", ConfigureRequest, Configured)
AWAIT_EPOCH: Final = Method("AwaitEpoch", Epoch, Served, role="read")
RESTAGE: Final = Method("Restage", Empty, Empty, role="write")  # after a load; returns when it serves
EXPORT_TRACE: Final = Method("ExportTrace", Empty, TracePart)  # streams
