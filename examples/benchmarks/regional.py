"""Markets of any size with a Param `level` of demand, and checks that use only NumPy."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from families import QuadraticProgram, spatial_market
from general_equilibria import Case, values
from pyomo.mpec import Complementarity, complements

from wlcp_plugin.pyomo import Agent

POSITIVE = pyo.NonNegativeReals


class Spatial(Case):
    """`families.spatial_market` as a modeller would write it. Demand is fixed or `isoelastic`."""

    def __init__(self, side: int, isoelastic: bool = False) -> None:
        self.problem = spatial_market(side)
        roads = self.problem.n - side * side
        self.inflow = self.problem.M[roads:, :roads]
        self.congestion, self.slope = np.split(self.problem.M.diagonal(), [roads])
        self.cost = self.problem.q[:roads]
        self.demand = -self.problem.q[roads:]
        self.isoelastic = isoelastic
        self.elasticity = isoelastic * (0.5 + 0.6 * (np.arange(side * side) % 3))

    def _variables(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.roads = pyo.RangeSet(0, len(self.cost) - 1)
        m.regions = pyo.RangeSet(0, len(self.slope) - 1)
        m.level = pyo.Param(initialize=1.0, mutable=True)
        m.demand = pyo.Param(m.regions, initialize=self.demand.tolist(), mutable=True)
        m.shipped = pyo.Var(m.roads, domain=POSITIVE, initialize=0)
        m.price = pyo.Var(m.regions, domain=POSITIVE, initialize=1)
        return m

    def _supplies(self, m: pyo.ConcreteModel) -> list[Any]:
        """Return each region's output and net imports."""
        rows = self.inflow.tolil()
        regions = zip(m.price.values(), self.slope.tolist(), rows.rows, rows.data, strict=True)
        return [
            slope * price + sum(sign * m.shipped[k] for k, sign in zip(roads, signs, strict=True))
            for price, slope, roads, signs in regions
        ]

    def model(self) -> pyo.ConcreteModel:
        m = self._variables()
        origin, destination = ((s * self.inflow > 0).tocsc().indices.tolist() for s in (-1, 1))
        supplies = self._supplies(m)

        def no_arbitrage(m: Any, k: int) -> Any:
            carriage = float(self.cost[k]) + float(self.congestion[k]) * m.shipped[k]
            delivered = m.price[origin[k]] + carriage
            return complements(m.shipped[k] >= 0, delivered >= m.price[destination[k]])

        def clearing(m: Any, r: int) -> Any:
            response = m.price[r] ** -float(self.elasticity[r]) if self.isoelastic else 1
            return complements(m.price[r] >= 0, supplies[r] >= m.level * m.demand[r] * response)

        m.no_arbitrage = Complementarity(m.roads, rule=no_arbitrage)
        m.clearing = Complementarity(m.regions, rule=clearing)
        return m

    def program(self) -> pyo.ConcreteModel:
        """Minimise costs less utility. The marginal cost of a region's output is its `price`."""
        m = self._variables()
        supplies = self._supplies(m)
        roads = zip(m.shipped.values(), self.cost.tolist(), self.congestion.tolist(), strict=True)
        total = sum(cost * x + congestion / 2 * x**2 for x, cost, congestion in roads)
        total += sum(float(self.slope[r]) / 2 * price**2 for r, price in m.price.items())
        bought = [m.level * m.demand[r] for r in m.regions]
        if self.isoelastic:
            m.share = pyo.Var(m.regions, domain=POSITIVE, initialize=1)
            powers = (1 - 1 / self.elasticity).tolist()
            total -= sum(bought[r] * m.share[r] ** powers[r] / powers[r] for r in m.regions)
            bought = [bought[r] * m.share[r] for r in m.regions]
        m.clearing = pyo.Constraint(m.regions, rule=lambda _, r: supplies[r] >= bought[r])
        m.total = pyo.Objective(expr=total)
        return m

    def separable(self) -> QuadraticProgram:
        """Return the program for fixed demand as matrices, in the variables of `problem`."""
        n = self.problem.n
        hessian = sp.diags_array(self.problem.M.diagonal(), format="csr")
        cost = np.append(self.cost, np.zeros(len(self.slope)))
        rows = self.problem.M[len(self.cost) :]
        limits = self.demand, np.full(len(self.slope), np.inf)
        return QuadraticProgram(hessian, cost, 0.0, rows, *limits, np.zeros(n), np.full(n, np.inf))

    def error(self, m: pyo.ConcreteModel) -> float:
        x = np.append(values(m.shipped), values(m.price))
        return self.residual(x, m.level.value * values(m.demand))

    def residual(self, x: np.ndarray, demand: np.ndarray) -> float:
        """Return the largest natural residual of the shipments and the prices in x."""
        bought = demand * x[len(self.cost) :] ** -self.elasticity
        slacks = self.problem.M @ x + np.append(self.cost, -bought)
        return float(np.abs(np.minimum(x, slacks)).max())


class Cournot(Case):
    """Firms with a capacity each sell in every market, whose demand is linear or `isoelastic`."""

    def __init__(self, firms: int, markets: int, isoelastic: bool = False) -> None:
        rng = np.random.default_rng(0)
        self.cost = rng.uniform(1, 5, (firms, markets))
        self.capacity = rng.uniform(10, 30, firms) * markets / firms
        self.top = rng.uniform(20, 40, markets)
        self.isoelastic = isoelastic

    def _price(self, top: Any, total: Any) -> Any:
        return top * total**-0.6 if self.isoelastic else top - total

    def _variables(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.firms, m.markets = (pyo.RangeSet(0, size - 1) for size in self.cost.shape)
        m.level = pyo.Param(initialize=1.0, mutable=True)
        m.sales = pyo.Var(m.firms, m.markets, domain=POSITIVE, initialize=1)
        m.total = pyo.Expression(m.markets, rule=lambda m, j: sum(m.sales[i, j] for i in m.firms))
        return m

    def _room(self, m: pyo.ConcreteModel, i: int) -> Any:
        return sum(m.sales[i, j] for j in m.markets) <= float(self.capacity[i])

    def model(self) -> pyo.ConcreteModel:
        m = self._variables()
        m.price = pyo.Expression(
            m.markets, rule=lambda m, j: self._price(m.level * float(self.top[j]), m.total[j])
        )
        m.firm = Agent(m.firms)
        for i, firm in m.firm.items():
            firm.chooses([m.sales[i, j] for j in m.markets])
            firm.room = pyo.Constraint(expr=self._room(m, i))
            profit = sum((m.price[j] - float(self.cost[i, j])) * m.sales[i, j] for j in m.markets)
            firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        return m

    def program(self) -> pyo.ConcreteModel | None:
        """Minimise the game's potential, which it has only with linear demand."""
        if self.isoelastic:
            return None
        m = self._variables()
        m.room = pyo.Constraint(m.firms, rule=self._room)
        # With the totals as variables, the Hessian is diagonal.
        m.sold = pyo.Var(m.markets)
        m.adding = pyo.Constraint(m.markets, rule=lambda m, j: m.sold[j] == m.total[j])
        costs = sum(float(self.cost[index]) * x + x**2 / 2 for index, x in m.sales.items())
        surplus = sum(m.level * float(self.top[j]) * x - x**2 / 2 for j, x in m.sold.items())
        m.potential = pyo.Objective(expr=costs - surplus)
        return m

    def error(self, m: pyo.ConcreteModel) -> float:
        return self.gap(values(m.sales), m.level.value)

    def gap(self, sales: np.ndarray, level: float) -> float:
        """Return infeasibility, or what a firm could gain at its marginal profits, per capacity."""
        total = sales.sum(axis=0)
        price = self._price(level * self.top, total)
        slope = -0.6 * price / total if self.isoelastic else -1.0
        margins = price + slope * sales - self.cost
        gains = margins.max(axis=1).clip(0) - (margins * sales).sum(axis=1) / self.capacity
        excess = sales.sum(axis=1) / self.capacity - 1
        return float(np.max([gains.max(), excess.max(), -sales.min()]))


class Tax(Case):
    """A leader taxes Cournot firms for the most revenue. A higher tax drives more of them out."""

    TOP = 100.0

    def __init__(self, firms: int) -> None:
        self.cost = np.sort(np.random.default_rng(0).uniform(10, 60, firms))

    def model(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.tax = pyo.Var(bounds=(0, self.TOP), initialize=0)
        m.sales = pyo.Var(range(len(self.cost)), initialize=1)
        m.total = pyo.Expression(expr=sum(m.sales.values()))

        def no_gain(m: Any, i: int) -> Any:
            cost = float(self.cost[i]) + m.tax
            return complements(m.sales[i] >= 0, cost >= self.TOP - m.total - m.sales[i])

        m.no_gain = Complementarity(m.sales.index_set(), rule=no_gain)
        m.revenue = pyo.Objective(expr=m.tax * m.total, sense=pyo.maximize)
        return m

    def error(self, m: pyo.ConcreteModel) -> float:
        """Return the firms' residual, or the relative shortfall of the revenue.

        If the k cheapest firms sell, the total is (a - k·tax) / (k + 1), with a = Σ (TOP - cost).
        The true total is the largest of these, so the best revenue is the largest a² / 4k(k + 1).
        """
        sales = values(m.sales)
        losses = self.cost + m.tax.value + sales.sum() + sales - self.TOP
        k = np.arange(1, len(sales) + 1)
        best = (np.cumsum(self.TOP - self.cost) ** 2 / (4 * k * (k + 1))).max()
        shortfall = 1 - m.tax.value * sales.sum() / best
        return float(np.abs(np.append(np.minimum(sales, losses), shortfall)).max())
