"""General equilibria of research size, each of which starts at its benchmark and gets a shock."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.mpec import Complementarity, complements


class Case:
    """A model, and a check of its answer that uses only Pyomo's `value` and NumPy."""

    def model(self) -> pyo.ConcreteModel:
        raise NotImplementedError

    def program(self) -> pyo.ConcreteModel | None:
        """An optimisation problem with the same solutions, if there is one."""
        return None

    def error(self, m: pyo.ConcreteModel) -> float:
        """The worst miss of a pair or an equation, relative to its two sides."""
        misses = [0.0]
        for variable, relation in m.relations:
            right, left = (pyo.value(side) for side in relation.args)
            gap = (left - right) / (abs(left) + abs(right) + m.floor)
            misses.append(gap if variable is None else min(pyo.value(variable), gap))
        return float(np.nan_to_num(np.abs(misses), nan=np.inf).max())


def new_model(floor: float = 1e-300) -> pyo.ConcreteModel:
    """`floor` is the least size of a condition's sides."""
    m = pyo.ConcreteModel()
    m.relations, m.floor = [], floor
    return m


def add(m: pyo.ConcreteModel, name: str, over: Any, rule: Callable[..., Any]) -> None:
    """An equation for each index, or an inequality that complements each member of a Var."""
    is_pair = isinstance(over, pyo.Var)
    indices = list(over.keys() if is_pair else over)
    m.add_component(name, (Complementarity if is_pair else pyo.Constraint)(indices))
    for index in indices:
        relation = rule(*index) if isinstance(index, tuple) else rule(index)
        assert is_pair != isinstance(relation, EqualityExpression)
        m.component(name)[index] = complements(over[index] >= 0, relation) if is_pair else relation
        m.relations.append((over[index] if is_pair else None, relation))


def named(rule: Callable[..., Any], *sets: Any) -> pyo.Expression:
    return pyo.Expression(*sets, rule=lambda _, *index: rule(*index))


def ces(terms: Iterable[tuple[float, Any]], elasticity: float) -> Any:
    """The price index of (benchmark value, price) terms."""
    values, prices = zip(*terms, strict=True)
    shares = np.array(values) / sum(values)
    if elasticity == 1:
        return pyo.prod(price**share for share, price in zip(shares, prices, strict=True))
    powers = (share * p ** (1 - elasticity) for share, p in zip(shares, prices, strict=True))
    return sum(powers) ** (1 / (1 - elasticity))


def values(variable: pyo.Var) -> np.ndarray:
    """In the shape of its index sets."""
    shape = [len(part) for part in variable.index_set().subsets()]
    return np.array([member.value for member in variable.values()], float).reshape(shape)


class Trade(Case):
    """An Armington model with intermediate inputs, whose flows span many decades.

    Every import pays the `tariff`. Good 0 is a fuel, whose use in each region is limited to the
    share `cap` of its benchmark. A backstop that costs 30% more can replace good 1.
    """

    def __init__(self, regions: int, goods: int, tariff: float, cap: float, seed: int = 0) -> None:
        rng, self.tariff, self.cap = np.random.default_rng(seed), tariff, cap
        mass = np.outer(rng.lognormal(0, 1, goods), rng.lognormal(0, 1.3, regions))
        mass[0] *= 0.05 * mass.sum() / mass[0].sum()
        flows = mass[:, :, None] * mass[:, None] / mass.sum(1)[:, None, None]
        flows *= 0.1 * rng.lognormal(0, 1.5, flows.shape)
        # Symmetric flows balance each region's trade.
        self.flows = flows + flows.transpose(0, 2, 1) + mass[:, :, None] * np.eye(regions)
        self.output = output = self.flows.sum(2)
        self.inputs = output[:, None] * output / output.sum(0)
        self.inputs *= rng.uniform(0.1, 0.9, self.inputs.shape)
        labour = rng.uniform(0.3, 0.8, output.shape)
        self.factors = np.array([labour, 1 - labour]) * (output - self.inputs.sum(0))
        self.armington = rng.uniform(2, 6, goods)

    def model(self) -> pyo.ConcreteModel:
        flows, output, inputs, factors = self.flows, self.output, self.inputs, self.factors
        G, R, F = range(output.shape[0]), range(output.shape[1]), range(2)
        final, m = output - inputs.sum(1), new_model()
        m.tariff, m.cap = (pyo.Param(initialize=v, mutable=True) for v in (self.tariff, self.cap))
        m.make, m.blend, m.price, m.local = (pyo.Var(G, R, initialize=1) for _ in range(4))
        m.wage, m.income = pyo.Var(F, R, initialize=1), pyo.Var(R, initialize=1)
        m.backstop, m.permit = (pyo.Var(R, initialize=0) for _ in range(2))

        def landed(g: int, s: int, r: int) -> Any:
            return m.price[g, s] * (1 + m.tariff) if s != r else m.price[g, s]

        def unit_cost(j: int, r: int) -> Any:
            bought = [(inputs[g, j, r], m.local[g, r]) for g in G]
            return ces([*bought, (factors[:, j, r].sum(), m.added[j, r])], 0.5)

        def shipment(g: int, s: int, r: int) -> Any:
            relative = m.basket[g, r] / landed(g, s, r)
            return flows[g, s, r] * m.blend[g, r] * relative ** self.armington[g]

        m.added = named(lambda j, r: ces(((factors[f, j, r], m.wage[f, r]) for f in F), 1.2), G, R)
        m.cost = named(unit_cost, G, R)
        m.basket = named(
            lambda g, r: ces(((flows[g, s, r], landed(g, s, r)) for s in R), self.armington[g]),
            G,
            R,
        )
        m.shipped = named(shipment, G, R, R)

        def use(j: int, r: int, price: Any) -> Any:
            return m.make[j, r] * (m.cost[j, r] / price) ** 0.5

        def goods_market(g: int, s: int) -> Any:
            made = m.make[g, s] + (m.backstop[s] if g == 1 else 0)
            return output[g, s] * made >= sum(m.shipped[g, s, r] for r in R)

        def local_market(g: int, r: int) -> Any:
            firms = sum(inputs[g, j, r] * use(j, r, m.local[g, r]) for j in G)
            return output[g, r] * m.blend[g, r] >= firms + final[g, r] * m.income[r] / m.local[g, r]

        def factor_market(f: int, r: int) -> Any:
            mix = [(m.added[j, r] / m.wage[f, r]) ** 1.2 for j in G]
            hired = sum(factors[f, j, r] * use(j, r, m.added[j, r]) * mix[j] for j in G)
            return factors[f, :, r].sum() >= hired + f * 1.3 * output[1, r] * m.backstop[r]

        def budget(r: int) -> Any:
            wages = sum(factors[f, :, r].sum() * m.wage[f, r] for f in F)
            imports = sum(m.price[g, s] * m.shipped[g, s, r] for g in G for s in R if s != r)
            permits = m.cap * output[0, r] * m.permit[r]
            return final[:, r].sum() * m.income[r] >= wages + m.tariff * imports + permits

        def blending(g: int, r: int) -> Any:
            return m.basket[g, r] + (m.permit[r] if g == 0 else 0) >= m.local[g, r]

        add(m, "making", m.make, lambda j, r: m.cost[j, r] >= m.price[j, r])
        add(m, "blending", m.blend, blending)
        add(m, "entry", m.backstop, lambda r: 1.3 * m.wage[1, r] >= m.price[1, r])
        add(m, "emissions", m.permit, lambda r: m.cap >= m.blend[0, r])
        add(m, "goods", m.price, goods_market)
        add(m, "composites", m.local, local_market)
        add(m, "factors", m.wage, factor_market)
        add(m, "budget", m.income, budget)
        m.wage[0, int(output.sum(0).argmax())].fix(1)
        return m


class Growth(Case):
    """Ramsey's model with irreversible investment in each sector, in present-value prices.

    Even sectors start with `stock` times their steady capital, and odd ones with that divided by
    it. From period 10, capital income pays the `tax`. Prices fall to 5e-7 over 300 periods.
    """

    def __init__(self, periods: int, sectors: int, stock: float, tax: float, seed: int = 0) -> None:
        rng, self.periods, self.stock, self.tax = np.random.default_rng(seed), periods, stock, tax
        self.shares = (sizes := rng.lognormal(0, 1, sectors)) / sizes.sum()
        self.alpha = rng.uniform(0.2, 0.5, sectors)

    def model(self) -> pyo.ConcreteModel:
        growth, interest, decay, shares, alpha = 0.02, 0.05, 0.07, self.shares, self.alpha
        S, T, last = range(len(shares)), range(self.periods), self.periods - 1
        size, worth = (rate ** np.arange(last + 2.0) for rate in (1 + growth, 1 / (1 + interest)))
        capital = alpha * shares / (interest + decay)
        consumed, m = 1 - (growth + decay) * capital.sum(), new_model()
        m.make, m.invest, m.hold = (
            pyo.Var(S, T, initialize=lambda _, j, t: size[t]) for _ in "abc"
        )
        m.price, m.rent = (pyo.Var(S, T, initialize=lambda _, j, t: worth[t]) for _ in range(2))
        m.asset = pyo.Var(S, range(last + 2), initialize=lambda _, j, t: (1 + interest) * worth[t])
        m.final = pyo.Var(T, initialize=lambda _, t: size[t])
        m.wage, m.level = (pyo.Var(T, initialize=lambda _, t: worth[t]) for _ in range(2))
        m.user = named(lambda j, t: m.rent[j, t] * (1 + self.tax * (t >= 10)), S, T)
        m.cost = named(
            lambda j, t: ces([(alpha[j], m.user[j, t]), (1 - alpha[j], m.wage[t])], 0.8), S, T
        )
        m.basket = named(lambda t: ces(((shares[j], m.price[j, t]) for j in S), 1.5), T)

        def holding(j: int, t: int) -> Any:
            returns = (interest + decay) * m.rent[j, t] + (1 - decay) * m.asset[j, t + 1]
            return m.asset[j, t] >= returns

        def asset_market(j: int, t: int) -> Any:
            if t == 0:
                return self.stock ** (-1) ** j >= m.hold[j, 0]
            supply = (1 - decay) * m.hold[j, t - 1] + (growth + decay) * m.invest[j, t - 1]
            return supply >= (m.hold[j, t] if t <= last else (1 + growth) * m.hold[j, last])

        def labour_market(t: int) -> Any:
            weights = (1 - alpha) * shares
            hired = sum(weights[j] * m.make[j, t] * (m.cost[j, t] / m.wage[t]) ** 0.8 for j in S)
            return weights.sum() * size[t] >= hired

        def final_market(t: int) -> Any:
            invested = sum((growth + decay) * capital[j] * m.invest[j, t] for j in S)
            return m.final[t] >= consumed * size[t] * (worth[t] / m.level[t]) ** 0.5 + invested

        def rental_market(j: int, t: int) -> Any:
            return m.hold[j, t] >= m.make[j, t] * (m.cost[j, t] / m.user[j, t]) ** 0.8

        def goods_market(j: int, t: int) -> Any:
            return m.make[j, t] >= m.final[t] * (m.basket[t] / m.price[j, t]) ** 1.5

        add(m, "making", m.make, lambda j, t: m.cost[j, t] >= m.price[j, t])
        add(m, "investing", m.invest, lambda j, t: m.level[t] >= m.asset[j, t + 1])
        add(m, "holding", m.hold, holding)
        add(m, "blending", m.final, lambda t: m.basket[t] >= m.level[t])
        add(m, "goods", m.price, goods_market)
        add(m, "rentals", m.rent, rental_market)
        add(m, "assets", m.asset, asset_market)
        add(m, "labour", m.wage, labour_market)
        add(m, "spending", m.level, final_market)
        return m


class Geography(Case):
    """Gravity, migration and agglomeration, as changes from a benchmark. The Jacobian is dense.

    Trade across a border becomes `border` times as dear, and the logarithms of productivity get
    shocks of the deviation `spread`. By Walras's law, there is one equation too many.
    """

    def __init__(self, places: int, border: float, spread: float, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        sites, mass = rng.random((places, 2)), rng.lognormal(0, 1.3, places)
        distance = 0.01 + np.linalg.norm(sites[:, None] - sites, axis=2)
        flows, is_west = np.outer(mass, mass) / distance**2, sites[:, 0] < 0.5
        self.income, self.luck = flows.sum(1) / flows.sum(), rng.lognormal(0, spread, places)
        barriers = np.where(is_west[:, None] == is_west, 1.0, float(border))
        self.shares = flows / flows.sum(1, keepdims=True) * barriers**-5

    def model(self) -> pyo.ConcreteModel:
        N, m = range(len(self.income)), new_model()
        m.wage, m.people, m.price = (pyo.Var(N, initialize=1, bounds=(0, None)) for _ in range(3))
        m.welfare = pyo.Var(initialize=1, bounds=(0, None))
        m.appeal = named(lambda i: (self.luck[i] * m.people[i] ** 0.1 / m.wage[i]) ** 5, N)
        m.demand = named(lambda i: m.wage[i] * m.people[i] * m.price[i] ** 5, N)

        def weighted(i: int, terms: pyo.Expression) -> Any:
            return sum(share * terms[k] for k, share in enumerate(self.shares[i].tolist()))

        def sales(i: int) -> Any:
            return m.wage[i] * m.people[i] == m.appeal[i] * weighted(i, m.demand)

        add(m, "prices", N, lambda i: m.price[i] ** -5 == weighted(i, m.appeal))
        add(m, "sales", N, sales)
        add(m, "moves", N, lambda i: m.people[i] == (m.wage[i] / m.price[i] / m.welfare) ** 3)
        add(m, "census", [0], lambda _: sum(self.income[i] * m.people[i] for i in N) == 1)
        m.wage[int(self.income.argmax())].fix(1)
        return m

    def program(self) -> pyo.ConcreteModel:
        """The square system, which an optimiser needs."""
        m = self.model()
        m.sales[int(self.income.argmax())].deactivate()
        m.nothing = pyo.Objective(expr=0)
        return m
