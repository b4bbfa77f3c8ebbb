# The public names. lazy_loader reads this file, as type checkers do.

from .agents import Agent as Agent
from .agents import SharedConstraint as SharedConstraint
from .analysis.equilibria import equilibria as equilibria
from .analysis.equilibria import solution_ranges as solution_ranges
from .analysis.scenarios import solve_scenarios as solve_scenarios
from .analysis.sensitivity import sensitivities as sensitivities
from .analysis.table import solution_table as solution_table
from .derivation import kkt_model as kkt_model
from .export import to_wlcp as to_wlcp
from .fisher import fisher_model as fisher_model
from .weighted import WeightedComplementarity as WeightedComplementarity
from .weighted import weighted_complements as weighted_complements
