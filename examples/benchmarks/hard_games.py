"""Games that are hard for Newton's method. Each is checked by conditions derived by hand."""

from itertools import combinations
from typing import Any

import numpy as np
import pyomo.environ as pyo
from general_equilibria import Case, add, ces, named, new_model, values
from scipy.optimize import linprog, nnls

from wlcp_plugin.pyomo import Agent, SharedConstraint

POSITIVE = pyo.NonNegativeReals


class Gas(Case):
    """Traders with market power and Golombek's costs, who rent the pipelines of a network.

    A marginal cost has the term -log(1 - q / capacity). At three times the usual `demand`, some
    producers run nearer to capacity than a float can show. There are no initial values.
    """

    def __init__(
        self, traders: int, nodes: int, periods: int, demand: float, agents: bool, seed: int = 0
    ) -> None:
        rng, self.agents, self.top = np.random.default_rng(seed), agents, 750.0 * demand
        self.F, self.N, self.T = range(traders), range(nodes), range(periods)
        ring = [(n, (n + step) % nodes) for n in self.N for step in (1, -1)]
        self.arcs = ring + [tuple(rng.choice(nodes, 2, replace=False).tolist()) for _ in self.N]
        self.toll, self.size = rng.uniform(5, 40, 3 * nodes), rng.lognormal(2.5, 1, 3 * nodes)
        self.slope = 500 / rng.lognormal(3, 1, (nodes, 1)) / rng.uniform(0.7, 1.3, periods)
        self.home, self.power = (
            rng.choice(nodes, traders, False),
            rng.choice([0.25, 0.5, 1], traders),
        )
        self.capacity = (450 / self.slope).mean(1).sum() * rng.dirichlet(np.full(traders, 2.0))
        self.base, self.steep = rng.uniform(20, 80, traders), rng.uniform(20, 60, traders)

    def _quantities(self) -> pyo.ConcreteModel:
        F, N, T, A, m = self.F, self.N, self.T, range(len(self.arcs)), new_model(floor=1.0)
        m.make = pyo.Var(F, T, bounds=lambda _, f, t: (0, self.capacity[f]))
        m.sell, m.ship = pyo.Var(F, N, T, domain=POSITIVE), pyo.Var(F, A, T, domain=POSITIVE)
        m.total = named(lambda n, t: sum(m.sell[:, n, t]), N, T)
        return m

    def _balance(self, m: pyo.ConcreteModel, f: int, n: int, t: int) -> Any:
        ends = [[a for a, arc in enumerate(self.arcs) if arc[end] == n] for end in (0, 1)]
        sent, received = (sum(m.ship[f, a, t] for a in arcs) for arcs in ends)
        return (
            0.98 * received + (m.make[f, t] if n == self.home[f] else 0) >= m.sell[f, n, t] + sent
        )

    def _cost(self, m: pyo.ConcreteModel, f: int, t: int) -> Any:
        made, capacity = m.make[f, t], self.capacity[f]
        strain = made + (capacity - made) * pyo.log(1 - made / capacity)
        tolls = sum(toll * m.ship[f, a, t] for a, toll in enumerate(self.toll))
        return self.base[f] * made + self.steep[f] * strain + tolls

    def model(self) -> pyo.ConcreteModel:
        m, top, slope = self._quantities(), self.top, self.slope
        m.fee = pyo.Var(range(len(self.arcs)), self.T, domain=POSITIVE)
        m.price = pyo.Var(self.N, self.T)
        add(m, "room", m.fee, lambda a, t: self.size[a] >= sum(m.ship[:, a, t]))
        add(m, "demand", m.price.keys(), lambda *i: m.price[i] + slope[i] * m.total[i] == top)
        (self._add_agents if self.agents else self._add_conditions)(m)
        return m

    def _add_agents(self, m: pyo.ConcreteModel) -> None:
        m.trader = Agent(self.F)
        for f, trader in m.trader.items():
            trader.chooses(m.make[f, :], m.sell[f, :, :], m.ship[f, :, :])
            balances = {(n, t): self._balance(m, f, n, t) for n, t in m.price}
            trader.balance = pyo.Constraint(self.N, self.T, rule=balances)
            # A trader heeds the effect of its sales on the price only in part.
            power, profit = self.power[f], -sum(self._cost(m, f, t) for t in self.T)
            for n, t in m.price:
                seen = self.top - self.slope[n, t] * m.total[n, t]
                profit += (power * seen + (1 - power) * m.price[n, t]) * m.sell[f, n, t]
            fees = sum(m.fee[a, t] * m.ship[f, a, t] for a, t in m.fee)
            trader.profit = pyo.Objective(expr=profit - fees, sense=pyo.maximize)

    def _add_conditions(self, m: pyo.ConcreteModel) -> None:
        m.worth = pyo.Var(self.F, self.N, self.T, domain=POSITIVE)

        def making(f: int, t: int) -> Any:
            strain = -self.steep[f] * pyo.log(1 - m.make[f, t] / self.capacity[f])
            return self.base[f] + strain >= m.worth[f, self.home[f], t]

        def selling(f: int, n: int, t: int) -> Any:
            markup = self.power[f] * self.slope[n, t] * m.sell[f, n, t]
            return m.worth[f, n, t] + markup >= m.price[n, t]

        def shipping(f: int, a: int, t: int) -> Any:
            here, there = (m.worth[f, n, t] for n in self.arcs[a])
            return here + self.toll[a] + m.fee[a, t] >= 0.98 * there

        add(m, "balance", m.worth, lambda *index: self._balance(m, *index))
        add(m, "making", m.make, making)
        add(m, "selling", m.sell, selling)
        add(m, "shipping", m.ship, shipping)

    def program(self) -> pyo.ConcreteModel:
        m = self._quantities()
        m.make.set_values({(f, t): self.capacity[f] / 2 for f, t in m.make})
        m.balance = pyo.Constraint(m.sell.index_set(), rule=self._balance)
        m.room = pyo.Constraint(
            range(len(self.arcs)), self.T, rule=lambda _, a, t: sum(m.ship[:, a, t]) <= self.size[a]
        )
        surplus = sum(
            (self.top - self.slope[i] / 2 * total) * total for i, total in m.total.items()
        )
        rents = sum(self.power[f] * self.slope[n, t] * x**2 for (f, n, t), x in m.sell.items())
        costs = sum(self._cost(m, f, t) for f, t in m.make)
        m.potential = pyo.Objective(expr=costs + rents / 2 - surplus)
        return m

    def error(self, m: pyo.ConcreteModel) -> float:
        """Infeasibility, and the duality gap of the game's potential, by a linear program."""
        make, sell, ship = values(m.make), values(m.sell), values(m.ship)
        F, N, A = len(self.F), len(self.N), len(self.arcs)
        tails, heads = (np.eye(N)[list(ends)].T for ends in zip(*self.arcs, strict=True))
        homes = np.eye(F * N)[:, np.arange(F) * N + self.home]
        balances = np.hstack([-homes, np.eye(F * N), np.kron(np.eye(F), tails - 0.98 * heads)])
        rows = np.vstack([balances, np.hstack([np.zeros((A, F + F * N)), np.tile(np.eye(A), F)])])
        limits, errors = np.append(np.zeros(F * N), self.size), []
        for t in self.T:
            # Nearer to capacity than this, the marginal cost has too few digits.
            idle = np.maximum(1 - make[:, t] / self.capacity, 1e-7)
            markups = self.slope[:, t] * (sell[..., t].sum(0) + self.power[:, None] * sell[..., t])
            parts = self.base - self.steep * np.log(idle), markups - self.top, np.tile(self.toll, F)
            costs = np.concatenate([part.ravel() for part in parts])
            x = np.concatenate([part[..., t].ravel() for part in (make, sell, ship)])
            bounds = [(0, most) for most in self.capacity] + [(0, None)] * (F * (N + A))
            best = linprog(costs, rows, limits, bounds=bounds).fun
            errors += (costs @ x - best) / (np.abs(costs) @ x), (rows @ x - limits).max() / x.max()
        return max(errors)


class Pricing(Case):
    """Firms set the prices of several products under mixed logit demand. They start at cost."""

    def __init__(self, products: int, firms: int, tastes: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.cost, self.owner = rng.lognormal(2.7, 0.25, products), np.arange(products) % firms
        self.alpha = rng.lognormal(-1.4, 0.25, tastes)
        self.quality = rng.normal(0, 0.7, (products, 3)) @ rng.normal(size=(3, tastes))
        self.quality += (self.cost / 4 + rng.normal(1 - np.log(products), 1, products))[:, None]

    def model(self) -> pyo.ConcreteModel:
        J, D, m = range(len(self.cost)), range(len(self.alpha)), new_model()
        m.price = pyo.Var(J, domain=POSITIVE, initialize=dict(enumerate(self.cost)))
        m.pull = named(lambda j, d: pyo.exp(self.quality[j, d] - self.alpha[d] * m.price[j]), J, D)
        m.total = named(lambda d: 1 + sum(m.pull[:, d]), D)
        m.firm = Agent(range(self.owner.max() + 1))
        for f, firm in m.firm.items():
            own = np.flatnonzero(self.owner == f).tolist()
            firm.chooses([m.price[j] for j in own])
            sales = {j: sum(m.pull[j, d] / m.total[d] for d in D) for j in own}
            profit = sum((m.price[j] - self.cost[j]) * sales[j] for j in own)
            firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        return m

    def error(self, m: pyo.ConcreteModel) -> float:
        """The relative error of the markups that the first-order conditions imply."""
        pull = np.exp(self.quality - np.outer(prices := values(m.price), self.alpha))
        shares = pull / (1 + pull.sum(0))
        losses = np.diag(shares @ self.alpha) - (shares * self.alpha) @ shares.T
        markups = np.linalg.solve(losses * (self.owner[:, None] == self.owner), shares.sum(1))
        return float(np.abs((prices - self.cost) / markups - 1).max())


class Crossing(Case):
    """Vehicles cross a circle, and must stay 1 apart. The straight lines of the start collide."""

    def __init__(self, players: int, steps: int, seed: int = 0) -> None:
        rng, self.steps, self.dt = np.random.default_rng(seed), steps, 5 / steps
        angles = 2 * np.pi * (np.arange(players) + rng.uniform(-0.15, 0.15, players)) / players
        self.start = 4 * np.column_stack([np.cos(angles), np.sin(angles)])
        self.goal = rng.normal(-self.start, 0.3)
        self.haste = rng.uniform(0.5, 2, players)

    def _build(self, block: type, shared: type) -> pyo.ConcreteModel:
        P, T, D, m = range(len(self.haste)), range(self.steps), range(2), new_model()
        line = np.linspace(self.start, self.goal, self.steps + 1)[1:]
        m.at = pyo.Var(P, T, D, initialize=lambda _, i, t, d: line[t, i, d])
        m.push = pyo.Var(P, T, D, initialize=0, bounds=(-3, 3))
        m.player = block(P)

        def motion(player: Any, t: int, d: int) -> Any:
            i = player.index()
            now, last, before = (
                m.at[i, s, d] if s >= 0 else self.start[i, d] for s in (t, t - 1, t - 2)
            )
            return now - 2 * last + before == self.dt**2 * m.push[i, t, d]

        def apart(_: Any, i: int, j: int, t: int) -> Any:
            return sum((m.at[i, t, d] - m.at[j, t, d]) ** 2 for d in D) >= 1

        for i, player in m.player.items():
            player.motion = pyo.Constraint(T, D, rule=motion)
            delay = sum((m.at[i, t, d] - self.goal[i, d]) ** 2 for t in T for d in D)
            effort = sum(push**2 for push in m.push[i, :, :])
            player.loss = pyo.Objective(expr=self.haste[i] * delay + effort)
        m.apart = shared([(i, j, t) for i, j in combinations(P, 2) for t in T], rule=apart)
        return m

    def model(self) -> pyo.ConcreteModel:
        m = self._build(Agent, SharedConstraint)
        for i, player in m.player.items():
            player.chooses(m.at[i, :, :], m.push[i, :, :])
        return m

    def program(self) -> pyo.ConcreteModel:
        m = self._build(pyo.Block, pyo.Constraint)
        for player in m.player.values():
            player.loss.deactivate()
        m.potential = pyo.Objective(expr=sum(player.loss.expr for player in m.player.values()))
        return m

    def error(self, m: pyo.ConcreteModel) -> float:
        """Infeasibility, and the gradient in the controls that no active constraint explains."""
        push, k = values(m.push), np.arange(self.steps)
        effect = self.dt**2 * np.maximum(k[:, None] - k + 1, 0)
        at = self.start[:, None] + effect @ push
        gradient = 2 * push + effect.T @ (2 * self.haste[:, None, None] * (at - self.goal[:, None]))
        normals, gaps = [np.zeros(push.size)], []
        for i, j in combinations(range(len(push)), 2):
            gaps.append(np.square(at[i] - at[j]).sum(1) - 1)
            for t in np.flatnonzero(gaps[-1] < 1e-5):
                normals.append((normal := np.zeros(push.shape)).ravel())
                normal[i] = np.outer(effect[t], at[i, t] - at[j, t])
                normal[j] = -normal[i]
        normals.extend(np.diag(-np.sign(push.ravel()))[np.abs(push.ravel()) > 3 - 1e-5])
        left = nnls(np.transpose(normals), gradient.ravel())[1] / np.linalg.norm(gradient)
        return max(left, -np.min(gaps), np.abs(at - values(m.at)).max())


class Shutdowns(Case):
    """Rival firms make each good from two factors with constant returns. All but one shut down."""

    def __init__(self, goods: int, rivals: int, elasticity: float = 1.0, seed: int = 0) -> None:
        rng, self.elasticity = np.random.default_rng(seed), elasticity
        self.shares = rng.dirichlet([4, 4], (goods, rivals))
        self.skill, self.taste = rng.lognormal(0, 0.2, (goods, rivals)), rng.dirichlet([3] * goods)
        self.supply = goods * rng.lognormal(1, 0.5, 2)

    def model(self) -> pyo.ConcreteModel:
        (G, K), F, m = map(range, self.skill.shape), range(2), new_model()
        m.price, m.buy = (pyo.Var(G, domain=POSITIVE, initialize=1) for _ in range(2))
        m.wage, m.hire = (pyo.Var(*i, domain=POSITIVE, initialize=1) for i in ([F], [G, K, F]))

        def output(g: int, k: int) -> Any:
            inputs = ((share, m.hire[g, k, f] / share) for f, share in enumerate(self.shares[g, k]))
            return self.skill[g, k] * ces(inputs, 1 / self.elasticity)

        m.output, m.firm, m.household = named(output, G, K), Agent(G, K), Agent()
        for (g, k), firm in m.firm.items():
            firm.chooses(m.hire[g, k, :])
            bill = sum(m.wage[f] * m.hire[g, k, f] for f in F)
            firm.loss = pyo.Objective(expr=bill - m.price[g] * m.output[g, k])
        m.household.chooses(m.buy)
        income = sum(self.supply[f] * m.wage[f] for f in F)
        m.household.budget = pyo.Constraint(expr=sum(m.price[g] * m.buy[g] for g in G) <= income)
        m.household.loss = pyo.Objective(expr=-sum(self.taste[g] * pyo.log(m.buy[g]) for g in G))
        add(m, "goods", m.price, lambda g: sum(m.output[g, :]) >= m.buy[g])
        add(m, "factors", m.wage, lambda f: self.supply[f] >= sum(m.hire[:, :, f]))
        m.wage[0].fix(1)
        return m

    def error(self, m: pyo.ConcreteModel) -> float:
        """Markets clear, each price is the least unit cost, and dearer firms hire nothing."""
        wage, price, hire = values(m.wage), values(m.price), values(m.hire)
        costs = [[ces(zip(a, wage, strict=True), self.elasticity) for a in s] for s in self.shares]
        excess = np.array(costs) / self.skill / price[:, None] - 1
        spent = price * values(m.buy) / (self.supply @ wage)
        misses = excess.min(1), np.minimum(excess, hire.sum(2)), spent - self.taste
        return max(super().error(m), *(np.abs(miss).max() for miss in misses))


class Risk(Case):
    """Plants build capacity before they know demand and fuel costs. Half of a plant's objective is
    its mean profit, and half is the mean of the worst fifth (CVaR)."""

    def __init__(self, scenarios: int, plants: int, hours: int, seed: int = 0) -> None:
        rng, rank = np.random.default_rng(seed), np.linspace(0, 1, plants)
        self.build = 6 + 32 * (1 - rank) ** 1.5
        self.run = (10 + 70 * rank)[:, None] * rng.lognormal(0, 0.3, (plants, scenarios))
        self.load = np.outer(rng.lognormal(4.6, 0.12, scenarios), np.linspace(1, 0.55, hours))

    def model(self) -> pyo.ConcreteModel:
        K, (S, H), m = range(len(self.build)), map(range, self.load.shape), new_model()
        m.price, m.capacity = pyo.Var(S, H), pyo.Var(K, domain=POSITIVE)
        m.output, m.plant = pyo.Var(K, S, H, domain=POSITIVE), Agent(K)
        for k, plant in m.plant.items():
            plant.chooses(m.capacity[k], m.output[k, :, :])
            plant.level, plant.lack = pyo.Var(), pyo.Var(S, domain=POSITIVE)
            margin = [
                sum((m.price[s, h] - self.run[k, s]) * m.output[k, s, h] for h in H) / len(H)
                for s in S
            ]
            limits = {i: m.output[k, *i] <= m.capacity[k] for i in m.price}
            plant.limit = pyo.Constraint(S, H, rule=limits)
            plant.tail = pyo.Constraint(
                S, rule={s: plant.lack[s] >= plant.level - margin[s] for s in S}
            )
            worth = plant.level + (sum(margin) - 5 * sum(plant.lack.values())) / len(S)
            plant.loss = pyo.Objective(expr=self.build[k] * m.capacity[k] - worth / 2)

        def market(s: int, h: int) -> Any:
            return sum(m.output[:, s, h]) >= self.load[s, h] * (1.1 - m.price[s, h] / 600)

        add(m, "market", m.price, market)
        return m

    def error(self, m: pyo.ConcreteModel) -> float:
        """Markets clear, plants run by merit, and each one that is built just breaks even."""
        capacity, output = values(m.capacity), values(m.output)
        margins = values(m.price) - self.run[:, :, None]
        rents = np.sort(np.maximum(margins, 0).mean(2))
        worth = (rents.mean(1) + rents[:, : rents.shape[1] // 5].mean(1)) / 2
        dispatch = output - np.clip(output + margins, 0, capacity[:, None, None])
        entry = np.minimum(capacity, 1 - worth / self.build)
        return max(super().error(m), np.abs(dispatch).max() / output.max(), np.abs(entry).max())
