"""How a run is cut into blocks.

A block's shape follows from the problem and the kind of device, never from the number of cores or
datasets: the shape fixes the order of floating-point sums, and so the draws.
"""

from typing import NamedTuple

from jaxprobit._engine import devices
from jaxprobit._engine.devices import floor_power_of_two
from jaxprobit._engine.sampler import Sampler

# A single dataset's chains are cut into this many blocks, for as many cores to share.
_CPU_BLOCKS = 8
# With fewer elements than this, an operation's overhead outweighs its work.
_SMALL_OPERATION = 512
# Beyond this many, reading the data is the main cost, and chains in one block share it.
_CACHED_DATA = 2**20


class Block(NamedTuple):
    datasets: int
    chains: int
    stride: int  # iterations prepared at once
    in_turn: bool = False  # whether the datasets run one after another


def plan_block(sampler: Sampler, chains: int, single: bool) -> Block:
    elements = sampler.elements()
    lanes = floor_power_of_two(devices.block_elements() / elements)
    if not sampler.looks_ahead and devices.on_cpu():
        lanes = max(1, min(lanes // 8, 64))  # such a step holds many temporaries at once
    if not devices.on_cpu():
        wanted = -(-chains // devices.worker_count()) if single else chains
    elif single:
        sharing = max(_SMALL_OPERATION // elements, sampler.data_elements() // _CACHED_DATA)
        least = 1 if sampler.looks_ahead else min(sharing, chains // 2)
        wanted = max(-(-chains // _CPU_BLOCKS), least)
    else:
        wanted = chains
    least_stride = min(16, lanes) if sampler.looks_ahead else 1
    width = min(wanted, lanes // least_stride)
    width = -(-chains // -(-chains // width))  # as many blocks, with the least padding
    spare = floor_power_of_two(lanes / width)
    if not sampler.looks_ahead:
        return Block(1 if single else spare, width, 1)
    if single:
        return Block(1, width, min(spare, 512))
    if not devices.on_cpu():
        return Block(max(spare // 16, 1), width, min(spare, 16))
    # A CPU's batched matrix products are slow, so datasets share a block only to share its cost in Python.
    return Block(max(1, min(lanes // 4, 128)), width, min(spare, 64), in_turn=True)
