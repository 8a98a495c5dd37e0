"""The facts and convergence bounds that `fjdgd check` prints for some settings."""

import warnings

from flwr_fjdgd.core.graphs.theory import smallest_eigenvalue, spectral_gap
from flwr_fjdgd.runs.fragility import weak_spots
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.planning import smoothness_in, theory_of


def describe_graph(plan: Plan) -> dict[str, str]:
    """Return the graph's size and how well it mixes, and warn of its weak spots."""
    if spots := list(weak_spots(plan.graph, plan.names)):
        cure = "No defense can restore a lost path: add edges there, as topology=circulant has."
        warnings.warn(" ".join(["The graph is thin.", *spots, cure]), stacklevel=1)
    degrees = plan.graph.degrees
    return {
        "edges": f"{len(plan.graph.edges):,}",
        "degree": f"min {degrees.min()}, mean {degrees.mean():.3g}, max {degrees.max()}",
        "spectral gap": f"{spectral_gap(plan.graph):.4g}",
    }


def describe_task(fleet: LocalFleet, disturbance: float) -> dict[str, str]:
    """Return a task's data, graph and step size and, for a convex loss, its convergence bounds.

    `disturbance` is τ, the norm of a perturbation in each round, whose effect is bounded too.
    """
    plan, node, settings = fleet.plan, fleet.task_node, fleet.plan.settings
    step_size, examples, classes = float(settings.step_size), node.examples, node.dataset.classes
    target = f"{len(classes)} classes" if classes else "a numeric target"
    lines = {
        "agents": f"{len(plan.names)}, with {examples.min()} to {examples.max()} training samples",
        "model": f"{node.model.layout.size:,} parameters, {target}",
        **describe_graph(plan),
        "step size α": f"{step_size:g}",
    }
    if (smoothness := node.smoothness()) is None:
        needs = (
            "a curvature that epsilon hides"
            if settings.epsilon
            else "a convex loss, as with model=logistic"
        )
        return lines | {"theory": f"none: it needs {needs}"}
    theory = theory_of(plan, smoothness_in(plan, smoothness))
    rate = theory.rate(step_size)
    radius = theory.radius(step_size, plan.stubbornness.min(), disturbance)
    lines |= {
        "λ_min(W)": f"{smallest_eigenvalue(plan.graph):.4g}",
        "strong convexity μ": f"{theory.convexity:.4g}",
        "smoothness L": f"{theory.smoothness:.6g}",
        "largest safe step": f"{theory.step_bound:.4g}",
    }
    if not plan.rule.has_known_rate:
        return lines
    return lines | {
        "rate ζ": f"{rate:.6f}" + (" (no guarantee)" if rate >= 1 else ""),
        f"radius at τ = {disturbance:g}": f"{radius:.4g}",
    }
