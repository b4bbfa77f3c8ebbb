"""Electricity and gas markets at realistic magnitudes. Each is deterministic in its seed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.mpec import Complementarity, complements

from wlcp_plugin.pyomo import Agent

LOST_LOAD, CHOKE_PRICE, RAMP, EFFICIENCY = 1e4, 200.0, 0.15, 0.92


@dataclass
class Network:
    """Loads and capacities in MW, and costs in $/MWh."""

    load: np.ndarray
    plant_bus: np.ndarray
    capacity: np.ndarray
    cost: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    susceptance: np.ndarray
    limit: np.ndarray

    @classmethod
    def ring(cls, buses: int = 6, seed: int = 0) -> "Network":
        """A ring with chords, and the loads and plants of a nation."""
        rng, chords = np.random.default_rng(seed), np.arange(0, buses - 2, 3)
        origin = np.append(np.arange(buses), chords)
        return cls(
            load=rng.uniform(2e3, 1e4, buses).round(),
            plant_bus=np.arange(2 * buses) % buses,
            capacity=rng.uniform(1e3, 5e3, 2 * buses).round(),
            cost=rng.choice([8.0, 35, 35, 60, 120], 2 * buses),
            origin=origin,
            destination=np.append((np.arange(buses) + 1) % buses, chords + 2),
            susceptance=100 / rng.uniform(0.005, 0.05, len(origin)),
            limit=rng.uniform(800, 3000, len(origin)).round(),
        )

    @classmethod
    def corridor(cls, buses: int, seed: int = 0) -> "Network":
        """A long, congested mesh in which half the plants cost nothing to run.

        Behind a full line, their surplus brings the prices of a whole region to zero or near it.
        """
        rng, plants = np.random.default_rng(seed), buses // 4
        # Each bus is joined to one of the three before it, and every other bus to a second one.
        origin = np.append(np.arange(1, buses), np.arange(6, buses, 2))
        spans = np.where(np.arange(len(origin)) < buses - 1, 1, 4) + rng.integers(0, 3, len(origin))
        return cls(
            load=rng.uniform(10, 90, buses),
            plant_bus=rng.choice(buses, plants),
            capacity=rng.uniform(200, 900, plants),
            cost=rng.uniform(15, 60, plants) * (np.arange(plants) % 2),
            origin=origin,
            destination=(origin - spans).clip(0),
            susceptance=100 / np.geomspace(0.003, 0.3, len(origin))[rng.permutation(len(origin))],
            limit=rng.uniform(80, 500, len(origin)),
        )


def _pairs(m: Any, name: str, variable: Any, side: Callable[..., Any], upper: Any = None) -> None:
    """Pair each entry of a nonnegative variable with `side`. `upper` is a function of the index."""

    def rule(_: Any, *index: int) -> tuple:
        if upper is None:
            return complements(variable[index] >= 0, side(*index) >= 0)
        return complements(pyo.inequality(0, variable[index], upper(*index)), side(*index))

    m.add_component(name, Complementarity(variable.index_set(), rule=rule))


def _equations(m: Any, name: str, variable: Any, side: Callable[..., Any]) -> None:
    rule = pyo.Constraint(variable.index_set(), rule=lambda _, *index: side(*index) == 0)
    m.add_component(name, rule)


def _maximise(agent: Any, gain: Any) -> None:
    agent.gain = pyo.Objective(expr=gain, sense=pyo.maximize)


def _members(owners: Any, count: int) -> list[list[int]]:
    return [np.flatnonzero(np.asarray(owners) == k).tolist() for k in range(count)]


class Electricity:
    """Four Cournot firms on a DC network, with investment, ramping, storage and load shedding.

    Each hour counts `weight` times. Without `cournot` and `elastic` demand it is a linear program.
    Money is counted in `dollar`s: 1e-3 gives prices in $/kWh.
    """

    FIRMS = 4

    def __init__(
        self,
        network: Network,
        hours: int,
        *,
        weight: float = 1.0,
        cournot: float = 1.0,
        elastic: float = 0.3,
        dollar: float = 1.0,
        seed: int = 0,
    ) -> None:
        rng, t = np.random.default_rng(seed), np.arange(hours)
        self.network, self.hours, self.weight, self.is_elastic = network, hours, weight, elastic > 0
        daily, weekend = 0.25 * np.sin(2 * np.pi * (t - 9) / 24), t // 24 % 7 > 4
        usual = np.outer(network.load, 1.05 + daily - 0.1 * weekend + 0.03 * rng.normal(size=hours))
        self.towns = np.flatnonzero(network.load > 0)
        self.firm_load = (1 - elastic) * usual
        self.slope = dollar * 150 / np.maximum(elastic * usual, 1e-9)
        self.conjecture = dollar * cournot * 150 / (max(elastic, 0.3) * usual.sum(axis=0))
        self.lost_load, self.choke_price = dollar * LOST_LOAD, dollar * CHOKE_PRICE

        each, self.old = min(4, len(network.load) // 2), len(network.capacity)
        self.plant_bus = np.append(network.plant_bus, rng.choice(self.towns, 3 * each))
        gusts = 0.35 + 0.3 * np.sin(t / 11 + rng.uniform(0, 6, (each, 1)))
        wind = (gusts + 0.1 * rng.normal(size=(each, hours))).clip(0, 1)
        sun = np.sin(2 * np.pi * (t - 6) / 24).clip(0).round(4) * np.ones((each, 1))
        self.available = np.vstack([np.ones((self.old, hours)), wind, sun, np.ones((each, hours))])
        self.cost = dollar * np.append(network.cost, np.repeat([0, 0, 90.0], each))
        self.build_cost = dollar * np.repeat([1.2e5, 6e4, 5e4], each) * weight * hours / 8760
        self.owner = np.arange(len(self.plant_bus)) % self.FIRMS
        self.store_bus, self.store_power = rng.choice(self.towns, each), 0.02 * network.load.sum()

    def model(self) -> pyo.ConcreteModel:
        """The equilibrium conditions, derived by hand."""
        m, hours = pyo.ConcreteModel(), range(self.hours)
        m.price = pyo.Var(range(len(self.network.load)), hours)
        self._add_firms(m, hours)
        self._add_stores(m, hours)
        self._add_consumers(m, hours)
        self._add_grid(m, hours)
        return m

    def _add_firms(self, m: Any, hours: range) -> None:
        plants, old, last = range(len(self.plant_bus)), self.old, len(hours)
        capacity, fleets = self.network.capacity, _members(self.owner, self.FIRMS)
        m.output, m.rent = pyo.Var(plants, hours), pyo.Var(plants, hours)
        m.up, m.down = pyo.Var(plants[:old], hours), pyo.Var(plants[:old], hours)
        m.built, m.sales = pyo.Var(plants[old:]), pyo.Var(range(self.FIRMS), hours)

        def loss(g: int, t: int) -> Any:
            cost = self.cost[g] + self.conjecture[t] * m.sales[self.owner[g], t]
            total = self.weight * (cost - m.price[self.plant_bus[g], t]) + m.rent[g, t]
            if g >= old:
                return total
            after = (t + 1) % last
            return total + m.up[g, t] - m.up[g, after] - m.down[g, t] + m.down[g, after]

        def spare(g: int, t: int) -> Any:
            return self.available[g, t] * (capacity[g] if g < old else m.built[g]) - m.output[g, t]

        def rise(g: int, t: int) -> Any:
            return m.output[g, t] - m.output[g, (t - 1) % last]

        def earned(g: int) -> Any:
            return sum(self.available[g, t] * m.rent[g, t] for t in hours)

        def unsold(f: int, t: int) -> Any:
            return m.sales[f, t] - sum(m.output[g, t] for g in fleets[f])

        _equations(m, "firm", m.sales, unsold)
        _pairs(m, "profit", m.output, loss)
        _pairs(m, "capacity", m.rent, spare)
        _pairs(m, "ramp_up", m.up, lambda g, t: RAMP * capacity[g] - rise(g, t))
        _pairs(m, "ramp_down", m.down, lambda g, t: RAMP * capacity[g] + rise(g, t))
        _pairs(m, "invest", m.built, lambda g: self.build_cost[g - old] - earned(g))

    def _add_stores(self, m: Any, hours: range) -> None:
        stores, power, last = range(len(self.store_bus)), self.store_power, len(hours)
        m.charge, m.discharge, m.stored, m.worth = (pyo.Var(stores, hours) for _ in range(4))

        def margin(k: int, t: int, rate: float) -> Any:
            return self.weight * m.price[self.store_bus[k], t] - rate * m.worth[k, t]

        def decay(k: int, t: int) -> Any:
            return m.worth[k, t] - m.worth[k, (t + 1) % last]

        def spill(k: int, t: int) -> Any:
            gained = EFFICIENCY * m.charge[k, t] - m.discharge[k, t] / EFFICIENCY
            return m.stored[k, (t - 1) % last] + gained - m.stored[k, t]

        _pairs(m, "buy", m.charge, lambda k, t: margin(k, t, EFFICIENCY), lambda *_: power)
        _pairs(m, "sell", m.discharge, lambda k, t: -margin(k, t, 1 / EFFICIENCY), lambda *_: power)
        _pairs(m, "hold", m.stored, decay, lambda *_: 4 * power)
        _equations(m, "level", m.worth, spill)

    def _add_consumers(self, m: Any, hours: range) -> None:
        def regret(n: int, t: int) -> Any:
            return self.weight * (self.lost_load - m.price[n, t])

        def overpaid(n: int, t: int) -> Any:
            value = self.choke_price - self.slope[n, t] * m.bought[n, t]
            return self.weight * (m.price[n, t] - value)

        m.shed = pyo.Var(self.towns.tolist(), hours)
        _pairs(m, "shedding", m.shed, regret, lambda n, t: self.firm_load[n, t])
        if self.is_elastic:
            m.bought = pyo.Var(self.towns.tolist(), hours)
            _pairs(m, "demand", m.bought, overpaid)

    def _add_grid(self, m: Any, hours: range) -> None:
        net, buses = self.network, len(self.network.load)
        lines, ends = range(len(net.limit)), np.column_stack([net.origin, net.destination]).tolist()
        places = net.origin, net.destination, self.plant_bus, self.store_bus
        leaving, arriving, plants, stores = (_members(place, buses) for place in places)
        m.angle = pyo.Var(range(1, buses), hours)
        m.forward, m.backward = pyo.Var(lines, hours), pyo.Var(lines, hours)

        def flow(k: int, t: int) -> Any:
            here, there = (m.angle[n, t] if n else 0 for n in ends[k])
            return net.susceptance[k] * (here - there)

        def toll(k: int, t: int) -> Any:
            spread = self.weight * (m.price[ends[k][0], t] - m.price[ends[k][1], t])
            return net.susceptance[k] * (spread + m.forward[k, t] - m.backward[k, t])

        def outgoing(amount: Callable[[int, int], Any], n: int, t: int) -> Any:
            return sum(amount(k, t) for k in leaving[n]) - sum(amount(k, t) for k in arriving[n])

        def surplus(n: int, t: int) -> Any:
            total = sum(m.output[g, t] for g in plants[n]) - outgoing(flow, n, t)
            total += sum(m.discharge[k, t] - m.charge[k, t] for k in stores[n])
            if net.load[n] > 0:
                total += m.shed[n, t] - self.firm_load[n, t]
                total -= m.bought[n, t] if self.is_elastic else 0
            return total

        _pairs(m, "forward_limit", m.forward, lambda k, t: net.limit[k] - flow(k, t))
        _pairs(m, "backward_limit", m.backward, lambda k, t: net.limit[k] + flow(k, t))
        _equations(m, "operator", m.angle, lambda n, t: outgoing(toll, n, t))
        _equations(m, "balance", m.price, surplus)

    def agents(self) -> pyo.ConcreteModel:
        """The same market, as each player's own problem."""
        m, hours, net = pyo.ConcreteModel(), range(self.hours), self.network
        m.price = pyo.Var(range(len(net.load)), hours)
        trades = [[[] for _ in hours] for _ in net.load]

        def revenue(bus: int, t: int, sold: Any) -> Any:
            trades[bus][t].append(sold)
            return m.price[bus, t] * sold

        fleets = _members(self.owner, self.FIRMS)
        m.firm = Agent(range(self.FIRMS), rule=lambda b, f: self._firm(b, fleets[f], revenue))
        m.store = Agent(range(len(self.store_bus)), rule=lambda b, k: self._store(b, k, revenue))
        m.town = Agent(self.towns.tolist(), rule=lambda b, n: self._town(b, n, revenue))
        m.operator = Agent(rule=lambda b: self._operator(b, revenue))
        _equations(m, "balance", m.price, lambda n, t: sum(trades[n][t]))
        return m

    def _firm(self, b: Any, fleet: list[int], revenue: Callable[..., Any]) -> None:
        hours, capacity, old = range(self.hours), self.network.capacity, self.old
        standing, new = [g for g in fleet if g < old], [g for g in fleet if g >= old]
        b.output = pyo.Var(
            fleet, hours, bounds=lambda _, g, t: (0, capacity[g] if g < old else None)
        )
        b.built, b.sales = pyo.Var(new, domain=pyo.NonNegativeReals), pyo.Var(hours)

        @b.Constraint(new, hours)
        def available(b: Any, g: int, t: int) -> Any:
            return b.output[g, t] <= self.available[g, t] * b.built[g]

        @b.Constraint(standing, hours)
        def ramp(b: Any, g: int, t: int) -> Any:
            rise = b.output[g, t] - b.output[g, (t - 1) % self.hours]
            return -RAMP * capacity[g], rise, RAMP * capacity[g]

        _equations(b, "total", b.sales, lambda t: b.sales[t] - sum(b.output[g, t] for g in fleet))
        margin = sum(
            revenue(self.plant_bus[g], t, output) - self.cost[g] * output
            for (g, t), output in b.output.items()
        )
        spoiled = sum(self.conjecture[t] / 2 * b.sales[t] ** 2 for t in hours)
        invested = sum(self.build_cost[g - old] * b.built[g] for g in new)
        _maximise(b, self.weight * (margin - spoiled) - invested)

    def _store(self, b: Any, k: int, revenue: Callable[..., Any]) -> None:
        hours, bus = range(self.hours), self.store_bus[k]
        b.charge, b.discharge, b.stored = (
            pyo.Var(hours, bounds=(0, size * self.store_power)) for size in (1, 1, 4)
        )

        def spill(t: int) -> Any:
            gained = EFFICIENCY * b.charge[t] - b.discharge[t] / EFFICIENCY
            return b.stored[(t - 1) % self.hours] + gained - b.stored[t]

        _equations(b, "level", b.stored, spill)
        _maximise(
            b, self.weight * sum(revenue(bus, t, b.discharge[t] - b.charge[t]) for t in hours)
        )

    def _town(self, b: Any, n: int, revenue: Callable[..., Any]) -> None:
        hours = range(self.hours)
        b.shed = pyo.Var(hours, bounds=lambda _, t: (0, self.firm_load[n, t]))
        b.bought = pyo.Var(hours, bounds=(0, None if self.is_elastic else 0))
        surplus = sum(
            (self.choke_price - self.slope[n, t] / 2 * b.bought[t]) * b.bought[t]
            - self.lost_load * b.shed[t]
            + revenue(n, t, b.shed[t] - b.bought[t] - self.firm_load[n, t])
            for t in hours
        )
        _maximise(b, self.weight * surplus)

    def _operator(self, b: Any, revenue: Callable[..., Any]) -> None:
        net, hours, rents = self.network, range(self.hours), []
        ends = np.column_stack([net.origin, net.destination]).tolist()
        b.angle = pyo.Var(range(1, len(net.load)), hours)

        @b.Constraint(range(len(ends)), hours)
        def limit(b: Any, k: int, t: int) -> Any:
            here, there = (b.angle[n, t] if n else 0 for n in ends[k])
            flow = net.susceptance[k] * (here - there)
            rents.append(revenue(ends[k][1], t, flow) + revenue(ends[k][0], t, -flow))
            return -net.limit[k], flow, net.limit[k]

        _maximise(b, self.weight * sum(rents))

    def program(self) -> Any:
        """The CVXPY program whose optimality conditions `model` states."""
        import cvxpy as cp

        net, hours, old, towns = self.network, self.hours, self.old, self.towns
        buses, earlier = len(net.load), np.roll(np.arange(hours), 1)

        def totals(owners: np.ndarray, count: int = buses) -> sp.csr_array:
            return sp.eye_array(count, format="csc")[:, owners].tocsr()

        output = cp.Variable((len(self.plant_bus), hours), nonneg=True)
        built = cp.Variable((len(self.build_cost), 1), nonneg=True)
        shed = cp.Variable((len(towns), hours), bounds=[0, self.firm_load[towns]])
        charge, discharge, stored = (
            cp.Variable((len(self.store_bus), hours), bounds=[0, size * self.store_power])
            for size in (1, 1, 4)
        )
        incidence = totals(net.origin) - totals(net.destination)
        flow = (sp.diags_array(net.susceptance) @ incidence[1:].T) @ cp.Variable((buses - 1, hours))
        load = self.firm_load[towns] - shed
        cost = cp.sum(self.cost @ output) + self.lost_load * cp.sum(shed)
        if self.conjecture.any():
            sales = totals(self.owner, self.FIRMS) @ output
            cost += cp.sum_squares(cp.multiply(np.sqrt(self.conjecture / 2)[None], sales))
        if self.is_elastic:
            bought = cp.Variable(shed.shape, nonneg=True)
            cost += cp.sum(
                cp.multiply(self.slope[towns] / 2, bought**2) - self.choke_price * bought
            )
            load += bought
        rise, capacity = output[:old] - output[:old, earlier], net.capacity[:, None]
        supply = totals(self.plant_bus) @ output + totals(self.store_bus) @ (discharge - charge)
        return cp.Problem(
            cp.Minimize(self.weight * cost + cp.sum(self.build_cost @ built)),
            [
                supply - incidence @ flow == totals(towns) @ load,
                output[:old] <= capacity,
                output[old:] <= cp.multiply(self.available[old:], built @ np.ones((1, hours))),
                *(sign * rise <= RAMP * capacity for sign in (1, -1)),
                *(sign * flow <= net.limit[:, None] for sign in (1, -1)),
                stored == stored[:, earlier] + EFFICIENCY * charge - discharge / EFFICIENCY,
            ],
        )


def overloaded_dispatch(net: Network, hours: int) -> Any:
    """Return a CVXPY program of dispatch with ramping, whose plants fall 1% short at the peak."""
    import cvxpy as cp

    buses = np.eye(len(net.load))
    load = np.outer(net.load, 1 + 0.25 * np.sin(np.arange(hours) / 3.82))
    capacity = net.capacity[:, None] * 0.99 * load.sum(axis=0).max() / net.capacity.sum()
    output = cp.Variable((len(capacity), hours), nonneg=True)
    incidence = sp.csr_array(buses[:, net.origin] - buses[:, net.destination])
    flow = (incidence[1:] * net.susceptance).T @ cp.Variable((len(buses) - 1, hours))
    rise = cp.diff(output, axis=1)
    rules = [buses[:, net.plant_bus] @ output - incidence @ flow == load, output <= capacity]
    for sign in (1, -1):
        rules += [sign * flow <= net.limit[:, None], sign * rise <= RAMP * capacity]
    return cp.Problem(cp.Minimize(cp.sum(net.cost @ output)), rules)


def gas(nodes: int = 20, traders: int = 6, periods: int = 12, seed: int = 0) -> pyo.ConcreteModel:
    """Traders with market power share pipes and stores. Quantities are in bcm, prices in $/mcm.

    Demand depends on the last period's price too, so no program has these conditions.
    """
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    links = {(n, (n + 1) % nodes) for n in range(nodes)}
    links |= {(n, (n + int(rng.integers(2, 5))) % nodes) for n in range(nodes)}
    arcs = sorted(links | {link[::-1] for link in links})
    firms, places, pipes, times = map(range, (traders, nodes, len(arcs), periods))
    home, cost = rng.choice(nodes, traders, replace=False), rng.uniform(3e4, 1.2e5, traders)
    capacity = rng.uniform(20, 90, traders) * nodes / traders
    season = 1 + 0.4 * np.cos(2 * np.pi * np.arange(periods) / 12)
    slope = 4e5 / np.outer(rng.uniform(2, 90, nodes), season)
    power = rng.choice([0, 0.25, 0.5, 1], (traders, nodes))
    width, fee = rng.uniform(5, 60, len(arcs)), rng.uniform(2e3, 2e4, len(arcs))
    room = rng.choice([0, 10, 30], nodes)
    leaving, arriving = (_members(ends, nodes) for ends in zip(*arcs, strict=True))
    m.made, m.shipped = pyo.Var(firms, times), pyo.Var(firms, pipes, times)
    m.sold, m.kept, m.worth = (pyo.Var(firms, places, times) for _ in range(3))
    m.price, m.rent, m.toll = pyo.Var(places, times), pyo.Var(places, times), pyo.Var(pipes, times)

    def making(f: int, t: int) -> Any:
        return cost[f] * (1 + m.made[f, t] / capacity[f]) - m.worth[f, home[f], t]

    def selling(f: int, n: int, t: int) -> Any:
        return m.worth[f, n, t] - m.price[n, t] + power[f, n] * slope[n, t] * m.sold[f, n, t]

    def shipping(f: int, a: int, t: int) -> Any:
        return fee[a] + m.toll[a, t] + m.worth[f, arcs[a][0], t] - 0.98 * m.worth[f, arcs[a][1], t]

    def keeping(f: int, n: int, t: int) -> Any:
        return 3e3 + m.rent[n, t] + m.worth[f, n, t] - 0.99 * m.worth[f, n, (t + 1) % periods]

    def left_over(f: int, n: int, t: int) -> Any:
        total = 0.99 * m.kept[f, n, (t - 1) % periods] - m.kept[f, n, t] - m.sold[f, n, t]
        total += 0.98 * sum(m.shipped[f, a, t] for a in arriving[n])
        total -= sum(m.shipped[f, a, t] for a in leaving[n])
        return total + m.made[f, t] if n == home[f] else total

    def overpriced(n: int, t: int) -> Any:
        willing = 6e5 + 0.3 * (3e5 - m.price[n, (t - 1) % periods])
        return m.price[n, t] - willing + slope[n, t] * sum(m.sold[f, n, t] for f in firms)

    _pairs(m, "production", m.made, making, lambda f, _: capacity[f])
    _pairs(m, "sales", m.sold, selling)
    _pairs(m, "transport", m.shipped, shipping)
    _pairs(m, "storage", m.kept, keeping)
    _pairs(m, "pipes", m.toll, lambda a, t: width[a] - sum(m.shipped[f, a, t] for f in firms))
    _pairs(m, "stores", m.rent, lambda n, t: room[n] - sum(m.kept[f, n, t] for f in firms))
    _equations(m, "mass", m.worth, left_over)
    _equations(m, "demand", m.price, overpriced)
    return m
