"""Small example datasets, as pandas frames."""

from jaxprobit.datasets._tables import finney, housing, insects, rare, respdis, three_modes, travel, wheeze

__all__ = ["finney", "housing", "insects", "rare", "respdis", "three_modes", "travel", "wheeze"]
