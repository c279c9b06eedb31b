"""The location models of the examples, on public and on generated data."""

from dataclasses import replace

import numpy as np

from examples import congested_facility, facility_location, hub_location, p_hub_median


def from_file(path, capacity=None):
    return facility_location.build(facility_location.read(path, capacity))


def uncapacitated(size):
    return facility_location.build(replace(facility_location.generate(size, size), capacity=None))


def kratica(size):
    """In the style of UflLib's M instances: the better a site serves all customers, the dearer it is."""
    rng = np.random.default_rng(0)
    demand = rng.integers(1, 6, size)
    cost = rng.uniform(2, 10, (size, size)) * demand
    total = cost.sum(axis=1)
    fixed_cost = 600 - 500 * (total - total.min()) / np.ptp(total)
    return facility_location.build(facility_location.Instance(None, fixed_cost, demand, cost))


def congested(*size, perspective=False):
    return congested_facility.build(congested_facility.generate(*size), perspective)


def hub_median(path, hubs):
    return p_hub_median.build(hub_location.read(path), hubs)


def hubs_for_profit(path, kind):
    network, terms = hub_location.australia_post(path, kind)
    return hub_location.build(network, terms=terms)
