"""Boundary conditions. n is the outward normal, and −u the heat flux."""

from dataclasses import dataclass
from typing import TypeAlias

from apfos_core.functions.base import Function


@dataclass(frozen=True)
class Value:
    """φ = value."""

    value: Function


@dataclass(frozen=True)
class Inflow:
    """u·n = inflow."""

    inflow: Function


@dataclass(frozen=True)
class Transfer:
    """u·n = transfer (ambient − φ)."""

    transfer: Function
    ambient: Function


@dataclass(frozen=True)
class Free:
    """No condition: observations must stand in for one."""


Condition: TypeAlias = Value | Inflow | Transfer | Free
